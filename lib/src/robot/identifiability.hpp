#pragma once

// What motion can show of a robot.

#include "robot/robot.hpp"

namespace flexplore::detail {

/// Of the parameters that give the same motion as these, those nearest to the file's.
Vector nearest_alike(const Robot& robot, VectorIn theta);

/// A sum of armatures, masses, first moments and inertias that motion shows as a whole: a base
/// parameter (Gautier and Khalil, 1990).
struct Combination {
  std::string name;
  double value;
  Vector slopes;  ///< in theta
};

/// Whether this entry of theta belongs to a body whose whole inertia is learned.
bool is_in_combinations(const Robot& robot, Eigen::Index entry);

/// All of them, at theta. None unless the shape of some body is learned.
std::vector<Combination> combinations_of(const Robot& robot, VectorIn theta);

}  // namespace flexplore::detail
