#pragma once

// The equations of a mechanism. They are written in Scaled, so with nodes they make a graph, and
// with constants they give numbers.

#include <utility>

#include "compiled/scaled.hpp"
#include "flexplore/generator.hpp"
#include "robot/mechanism.hpp"

template <>
struct Eigen::NumTraits<flexplore::detail::Scaled> : Eigen::GenericNumTraits<double> {
  using Real = flexplore::detail::Scaled;
  using NonInteger = Real;
  using Nested = Real;
  using Literal = Real;
  enum : std::uint8_t { RequireInitialization = 1 };
};

namespace flexplore::detail {

using Terms = std::vector<Scaled>;
using Terms3 = Eigen::Matrix<Scaled, 3, 1>;
using Terms33 = Eigen::Matrix<Scaled, 3, 3>;
using TermMatrix = std::vector<Terms>;

/// A mass with its first and second moments about an origin. The motion is linear in them.
struct Moments {
  /// The same in a frame in which this one has these axes and this origin.
  [[nodiscard]] Moments moved(const Terms33& axes, const Terms3& origin) const;
  void add(const Moments& other, double share = 1);

  Scaled mass;
  Terms3 first;
  Terms33 inertia;
};

/// What may be learned of a mechanism: at first, its own values.
struct Values {
  explicit Values(const Mechanism& mechanism);

  struct OfBody {
    /// In the body's frame.
    [[nodiscard]] Moments moments() const;

    Scaled mass;
    Terms3 center;
    Terms33 root;
  };

  Terms armature, damping, friction, gain, kp, kv;
  std::vector<OfBody> bodies;
};

Scaled exponential(const Scaled& x);
Scaled clamped(const Scaled& x, const Range& range);

/// With z = (positions, speeds, inputs): the rates of the state. Given a stepping and a length,
/// their mean over such a step.
Terms rates_of(const Mechanism& mechanism, const Values& values, const Terms& z,
               Stepping stepping = Stepping::rk4, const Scaled& length = 0);

/// The mean rates over one step that stays stable and nearly right however stiff the servos are.
Terms coarse_rates_of(const Mechanism& mechanism, const Values& values, Terms z, const Scaled& h);

/// The inputs under which the mechanism rests at these positions, where its actuators allow that.
Terms holding_inputs(const Mechanism& mechanism, const Values& values, const Terms& positions);

/// M and all forces but dry friction, at a point z.
std::pair<Matrix, Vector> mass_and_force(const Mechanism& mechanism, VectorIn z);

/// The forces that the joints need for a motion, if the links have these moments.
Terms inverse_dynamics(const Mechanism& mechanism, const std::vector<Moments>& links,
                       const Terms& z, const Terms& accelerations);

/// A point z within the ranges. Its inputs are near those that hold the positions, or anywhere.
Vector draw_point(const Mechanism& mechanism, Generator& generator);

}  // namespace flexplore::detail
