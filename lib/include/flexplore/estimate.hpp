#pragma once

#include <cstdint>
#include <limits>
#include <string>

namespace flexplore {

/// Keeps a parameter between two values. One that starts outside is moved to the nearer.
struct Bound {
  std::string name;  ///< as Model::parameter_name gives it, or a tensor's for all its entries
  double low = -std::numeric_limits<double>::infinity();
  double high = std::numeric_limits<double>::infinity();
};

/// What a parameter is. That decides its prior, its integrator in a fit, and whether it is
/// reported.
enum class Role : std::uint8_t {
  physical,  ///< a constant of the plant, whose value means something by itself
  weight,    ///< a part of a network
};

struct ParameterEstimate {
  std::string name;
  double value = 0;
  double standard_error = 0;  ///< infinite if the parameter is not identified
  bool identified = false;    ///< the data, not the regularization, determine the value
};

}  // namespace flexplore
