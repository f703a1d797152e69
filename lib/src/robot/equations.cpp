// Newton-Euler for the forces and composite bodies for the mass matrix (Featherstone, Rigid Body
// Dynamics Algorithms), with MuJoCo's actuators, dry friction and steps.

#include "robot/equations.hpp"

#include <algorithm>

namespace flexplore::detail {
namespace {

/// Dry friction is a convex problem. Each round takes these sweeps of projected Gauss-Seidel, which
/// tell the joints that stick, and then solves exactly for that choice.
constexpr int kFrictionRounds = 3, kFrictionSweeps = 2;

template <class Function>
Scaled mapped(Op op, const Scaled& x, const Function& function) {
  return x.is_constant() ? function(x.factor) : apply(*x.graph, op, x);
}

/// 1 or 0.
Scaled exceeds(const Scaled& a, const Scaled& b) {
  Graph* const graph = a.is_constant() ? b.graph : a.graph;
  return graph == nullptr ? (a.factor > b.factor ? 1 : 0) : combine(*graph, Op::Greater, a, b);
}

/// Within plus and minus the limit.
Scaled limited(const Scaled& x, const Scaled& limit) {
  if (limit.is_constant()) return clamped(x, {-limit.factor, limit.factor});
  Graph& graph = *limit.graph;
  return combine(graph, Op::Min, combine(graph, Op::Max, x, -limit), limit);
}

Terms3 cross(const Terms3& a, const Terms3& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

Scaled dot(const Terms3& a, const Terms3& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

Terms3 times(const Terms33& matrix, const Terms3& vector) {
  return {dot(matrix.row(0), vector), dot(matrix.row(1), vector), dot(matrix.row(2), vector)};
}

template <class Entry>
Terms33 symmetric(const Entry& entry) {
  Terms33 result;
  for (int i = 0; i < 3; ++i) {
    for (int j = 0; j <= i; ++j) result(i, j) = result(j, i) = entry(i, j);
  }
  return result;
}

/// A link's frame in its parent's.
struct Pose {
  Pose(const Joint& joint, const Scaled& position)
      : axes(joint.axes.cast<Scaled>()), origin(joint.origin.cast<Scaled>()) {
    const Scaled moved = position - joint.zero;
    turn(0, 0) = turn(1, 1) = turn(2, 2) = 1;
    if (joint.slides) {
      origin += axes.col(2) * moved;
      return;
    }
    turn(0, 0) = turn(1, 1) = mapped(Op::Cos, moved, [](double x) { return std::cos(x); });
    turn(1, 0) = mapped(Op::Sin, moved, [](double x) { return std::sin(x); });
    turn(0, 1) = -turn(1, 0);
  }

  // The two rotations have many zeros, which their product would not.
  [[nodiscard]] Terms3 outwards(const Terms3& vector) const {
    return times(turn.transpose(), times(axes.transpose(), vector));
  }
  [[nodiscard]] Terms3 inwards(const Terms3& vector) const {
    return times(axes, times(turn, vector));
  }

  Terms33 axes, turn;
  Terms3 origin;
};

/// A force, and a torque about the link's origin.
struct Load {
  [[nodiscard]] Load inwards(const Pose& pose) const {
    const Terms3 turned = pose.inwards(force);
    return {turned, pose.inwards(torque) + cross(pose.origin, turned)};
  }
  [[nodiscard]] const Scaled& along(const Joint& joint) const {
    return joint.slides ? force[2] : torque[2];
  }

  Terms3 force, torque;
};

/// The factors L' D L of a symmetric matrix. From the last joint inwards, a tree's zeros stay.
class Factors {
 public:
  explicit Factors(TermMatrix matrix) : lower_(std::move(matrix)) {
    for (auto k = std::ssize(lower_) - 1; k >= 0; --k) {
      lower_[k][k] = 1 / lower_[k][k];
      for (auto i = k - 1; i >= 0; --i) {
        const Scaled share = lower_[k][i] * lower_[k][k];
        for (auto j = i; j >= 0; --j) lower_[i][j] -= share * lower_[k][j];
        lower_[k][i] = share;
      }
    }
  }

  [[nodiscard]] Terms solve(Terms x) const {
    const auto n = std::ssize(x);
    for (auto k = n - 1; k >= 0; --k) {
      for (auto i = k - 1; i >= 0; --i) x[i] -= lower_[k][i] * x[k];
    }
    for (Eigen::Index k = 0; k < n; ++k) {
      x[k] *= lower_[k][k];
      for (Eigen::Index i = 0; i < k; ++i) x[k] -= lower_[k][i] * x[i];
    }
    return x;
  }

  [[nodiscard]] Terms inverse_column(std::size_t index) const {
    Terms unit(lower_.size());
    unit[index] = 1;
    return solve(unit);
  }

 private:
  TermMatrix lower_;  ///< with the inverse of D on its diagonal
};

TermMatrix with_diagonal(TermMatrix matrix, const Terms& added) {
  for (std::size_t j = 0; j < added.size(); ++j) matrix[j][j] += added[j];
  return matrix;
}

/// A mechanism at some positions.
class Posture {
 public:
  Posture(const Mechanism& mechanism, const Terms& positions)
      : mechanism_(mechanism), joints_(mechanism.joints), n_(static_cast<int>(joints_.size())) {
    for (int j = 0; j < n_; ++j) poses_.emplace_back(joints_[j], positions[j]);
  }

  [[nodiscard]] Terms needed_forces(const std::vector<Moments>& links, const Scaled* speeds,
                                    const Terms& accelerations) const {
    struct Motion {
      Terms3 spin, spin_rate, acceleration;
      Terms33 field;  ///< times a point of the link, its acceleration against the origin's
    };
    std::vector<Motion> motions(n_ + 1);
    motions[0].acceleration = -mechanism_.gravity.cast<Scaled>();
    std::vector<Load> loads;
    for (int j = 0; j < n_; ++j) {
      const Motion& before = motions[joints_[j].parent + 1];
      auto& [spin, spin_rate, acceleration, field] = motions[j + 1];
      const Pose& pose = poses_[j];
      spin = pose.outwards(before.spin);
      spin_rate = pose.outwards(before.spin_rate);
      acceleration = pose.outwards(before.acceleration + times(before.field, pose.origin));
      const Terms3 own(0, 0, speeds[j]), own_rate(0, 0, accelerations[j]);
      if (joints_[j].slides) {
        acceleration += cross(spin, own * Scaled(2)) + own_rate;
      } else {
        spin_rate += cross(spin, own) + own_rate;
        spin += own;
      }
      for (int i = 0; i < 3; ++i) {
        const int k = (i + 1) % 3, l = (i + 2) % 3;
        field(i, i) = -(spin[k] * spin[k] + spin[l] * spin[l]);
        field(k, l) = spin[k] * spin[l] - spin_rate[i];
        field(l, k) = spin[k] * spin[l] + spin_rate[i];
      }
      const auto& [mass, first, inertia] = links[j];
      loads.push_back({acceleration * mass + times(field, first),
                       times(inertia, spin_rate) + cross(spin, times(inertia, spin)) +
                           cross(first, acceleration)});
    }
    Terms forces(n_);
    for (int j = n_ - 1; j >= 0; --j) {
      forces[j] = loads[j].along(joints_[j]);
      if (joints_[j].parent < 0) continue;
      const Load carried = loads[j].inwards(poses_[j]);
      loads[joints_[j].parent].force += carried.force;
      loads[joints_[j].parent].torque += carried.torque;
    }
    return forces;
  }

  /// Its lower half.
  [[nodiscard]] TermMatrix mass_matrix(std::vector<Moments> carried, const Values& values) const {
    TermMatrix matrix(n_, Terms(n_));
    const Terms3 axis(0, 0, 1);
    for (int j = n_ - 1; j >= 0; --j) {
      const auto& [mass, first, inertia] = carried[j];
      Load load = joints_[j].slides ? Load{axis * mass, cross(first, axis)}
                                    : Load{cross(axis, first), inertia.col(2)};
      for (int i = j; i >= 0; i = joints_[i].parent) {
        matrix[j][i] = load.along(joints_[i]);
        load = load.inwards(poses_[i]);
      }
      matrix[j][j] += values.armature[j] + joints_[j].drive_armature;
      if (joints_[j].parent < 0) continue;
      const Pose& pose = poses_[j];
      carried[joints_[j].parent].add(carried[j].moved(pose.turn, {}).moved(pose.axes, pose.origin));
    }
    return matrix;
  }

 private:
  const Mechanism& mechanism_;
  const std::vector<Joint>& joints_;
  int n_;
  std::vector<Pose> poses_;
};

/// All bodies of each link as one, or only the share of them whose weight is compensated.
std::vector<Moments> links_of(const Mechanism& mechanism, const Values& values, bool compensated) {
  std::vector<Moments> links(mechanism.joints.size());
  for (std::size_t b = 0; b < mechanism.bodies.size(); ++b) {
    const Body& body = mechanism.bodies[b];
    if (body.link < 0) continue;
    links[body.link].add(
        values.bodies[b].moments().moved(body.axes.cast<Scaled>(), body.origin.cast<Scaled>()),
        compensated ? body.compensation : 1);
  }
  return links;
}

/// A force within a range, which is judged by what it would be if it had changed by `drop`.
struct Saturated {
  Saturated(const Scaled& wanted, const Range& range, const Scaled& drop) : force(wanted) {
    if (std::isinf(range.high)) return;
    const Scaled above = exceeds(wanted - drop, range.high),
                 below = exceeds(range.low, wanted - drop);
    answers = 1 - above - below;
    force = answers * wanted + above * range.high + below * range.low;
  }

  Scaled force;
  Scaled answers = 1;  ///< 0 at a limit, where it no longer answers the motion
};

/// How far each joint's position and speed are from those of z, in the mean over a step.
struct Foresight {
  Terms positions, speeds;
};

/// M a = force + dry friction.
struct Balance {
  Balance(const Mechanism& mechanism, const Values& values, const Terms& z,
          const Foresight* foresight = nullptr) {
    const std::size_t n = mechanism.joints.size();
    const Posture posture(mechanism, z);
    const std::vector<Moments> links = links_of(mechanism, values, false);
    const Terms still(n), needed = posture.needed_forces(links, &z[n], still);
    const Terms lift =
        posture.needed_forces(links_of(mechanism, values, true), still.data(), still);
    mass = posture.mass_matrix(links, values);
    const auto drop = [&](std::size_t j, const Scaled& kp, const Scaled& kv) {
      return foresight == nullptr ? 0 : kp * foresight->positions[j] + kv * foresight->speeds[j];
    };
    Terms driven(n);
    damping = servo_damping = stiffness = force = still;
    for (std::size_t a = 0; a < mechanism.actuators.size(); ++a) {
      const Actuator& actuator = mechanism.actuators[a];
      const int j = actuator.joint;
      const Scaled kp = actuator.gear * values.kp[a], kv = actuator.gear * values.kv[a];
      const Saturated own(values.gain[a] * clamped(z[2 * n + a], actuator.input) + actuator.bias -
                              kp * z[j] - kv * z[n + j],
                          actuator.force, drop(j, kp, kv));
      driven[j] += actuator.gear * own.force;
      servo_damping[j] += actuator.gear * own.answers * kv;
      stiffness[j] += actuator.gear * own.answers * kp;
    }
    for (std::size_t j = 0; j < n; ++j) {
      const Joint& joint = mechanism.joints[j];
      const Saturated sum(driven[j] + (joint.drive_compensates ? lift[j] : 0), joint.force,
                          drop(j, stiffness[j], servo_damping[j]));
      servo_damping[j] *= sum.answers;
      stiffness[j] = sum.answers * stiffness[j] + joint.stiffness;
      damping[j] = values.damping[j] + joint.drive_damping;
      force[j] = sum.force + (joint.drive_compensates ? 0 : lift[j]) - needed[j] -
                 damping[j] * z[n + j] - joint.stiffness * (z[j] - joint.spring_rest);
    }
  }

  TermMatrix mass;
  Terms force;
  Terms damping, servo_damping,
      stiffness;  ///< the force's slopes, which a step may take implicitly
};

Mechanism without_force_limits(Mechanism mechanism) {
  for (Actuator& actuator : mechanism.actuators) actuator.force = {};
  for (Joint& joint : mechanism.joints) joint.force = {};
  return mechanism;
}

/// MuJoCo's dry friction is (wanted - a) / softness, within plus and minus the limit.
struct Friction {
  Friction(const Mechanism& mechanism, const Values& values, const Terms& z, const Scaled& implicit)
      : limits(values.friction) {
    const std::size_t n = limits.size();
    Terms zeros;
    for (const Joint& joint : mechanism.joints) zeros.emplace_back(joint.zero);
    const Factors at_zero(
        Posture(mechanism, zeros).mass_matrix(links_of(mechanism, values, false), values));
    for (std::size_t j = 0; j < n; ++j) {
      const Joint& joint = mechanism.joints[j];
      const Scaled relief = 1 / (1 + implicit * joint.friction_rate);
      wanted.push_back(-joint.friction_rate * relief * z[n + j]);
      softness.push_back(joint.friction_softness * at_zero.inverse_column(j)[j] * relief);
      if (!limits[j].is_zero()) rubbing.push_back(j);
    }
  }

  [[nodiscard]] Terms forces(const TermMatrix& mass, const Terms& others,
                             int rounds = kFrictionRounds) const {
    const std::size_t n = limits.size();
    const Factors factors(mass);
    TermMatrix yield(n, Terms(n));
    for (const std::size_t j : rubbing) {
      const Terms column = factors.inverse_column(j);
      for (std::size_t k = j; k < n; ++k) yield[j][k] = yield[k][j] = column[k];
    }
    const Terms free = factors.solve(others);
    Terms found(n), asked(n);
    for (int round = 0; round < rounds; ++round) {
      for (int sweep = 0; sweep < kFrictionSweeps; ++sweep) {
        for (const std::size_t j : rubbing) {
          Scaled lack = wanted[j] - free[j];
          for (const std::size_t k : rubbing) lack -= k == j ? 0 : yield[j][k] * found[k];
          asked[j] = lack / (yield[j][j] + softness[j]);
          found[j] = limited(asked[j], limits[j]);
        }
      }
      found = forces_if(asked, mass, others);
      for (const std::size_t j : rubbing)
        found[j] = round + 1 < rounds ? limited(found[j], limits[j]) : found[j];
    }
    return found;
  }

  /// A joint that asks for more than its limit slips, and the others stick.
  [[nodiscard]] Terms forces_if(const Terms& asked, const TermMatrix& mass, Terms others) const {
    Terms found(limits.size()), grips = found;
    for (const std::size_t j : rubbing) {
      const Scaled forwards = exceeds(asked[j], limits[j]),
                   backwards = exceeds(-limits[j], asked[j]);
      grips[j] = (1 - forwards - backwards) / softness[j];
      found[j] = (forwards - backwards) * limits[j] + grips[j] * wanted[j];
      others[j] += found[j];
    }
    const Terms accelerations = Factors(with_diagonal(mass, grips)).solve(others);
    for (const std::size_t j : rubbing) found[j] -= grips[j] * accelerations[j];
    return found;
  }

  Terms limits, wanted, softness;
  std::vector<std::size_t> rubbing;
};

}  // namespace

Scaled exponential(const Scaled& x) {
  return mapped(Op::Exp, x, [](double value) { return std::exp(value); });
}

Scaled clamped(const Scaled& x, const Range& range) {
  if (x.is_constant()) return std::clamp(x.factor, range.low, range.high);
  const bool is_free = range.low == -HUGE_VAL && range.high == HUGE_VAL;
  return is_free ? x : apply(*x.graph, Op::Clamp, x, range.low, range.high);
}

Moments Moments::moved(const Terms33& axes, const Terms3& origin) const {
  const Terms3 turned = times(axes, first), shifted = turned + origin * mass;
  Terms33 half;
  for (int i = 0; i < 3; ++i) half.col(i) = times(inertia, axes.row(i));
  const auto spread = [&](int i, int j) { return shifted[i] * origin[j] + origin[i] * turned[j]; };
  return {mass, shifted, symmetric([&](int i, int j) {
            const int k = (i + 1) % 3, l = (i + 2) % 3;
            return dot(axes.row(i), half.col(j)) +
                   (i == j ? spread(k, k) + spread(l, l) : -spread(i, j));
          })};
}

void Moments::add(const Moments& other, double share) {
  mass += share * other.mass;
  first += other.first * Scaled(share);
  inertia += other.inertia * Scaled(share);
}

Moments Values::OfBody::moments() const {
  const Terms33 spread = symmetric(
      [&](int i, int j) { return mass * (dot(root.row(i), root.row(j)) + center[i] * center[j]); });
  return {mass, center * mass, symmetric([&](int i, int j) {
            const int k = (i + 1) % 3, l = (i + 2) % 3;
            return i == j ? spread(k, k) + spread(l, l) : -spread(i, j);
          })};
}

Values::Values(const Mechanism& mechanism) {
  for (const Joint& joint : mechanism.joints) {
    armature.emplace_back(joint.armature);
    damping.emplace_back(joint.damping);
    friction.emplace_back(joint.friction);
  }
  for (const Actuator& actuator : mechanism.actuators) {
    gain.emplace_back(actuator.gain);
    kp.emplace_back(actuator.kp);
    kv.emplace_back(actuator.kv);
  }
  for (const Body& body : mechanism.bodies)
    bodies.push_back({body.mass, body.center.cast<Scaled>(), body.root.cast<Scaled>()});
}

Terms rates_of(const Mechanism& mechanism, const Values& values, const Terms& z, Stepping stepping,
               const Scaled& length) {
  const std::size_t n = mechanism.joints.size();
  const Scaled h = stepping == Stepping::rk4 ? 0 : length;
  const bool is_discrete = stepping == Stepping::discrete;
  Balance balance(mechanism, values, z);
  Terms added(n);
  for (std::size_t j = 0; j < n; ++j) {
    if (stepping != Stepping::euler || mechanism.damps_implicitly) added[j] = balance.damping[j];
    if (stepping != Stepping::euler) added[j] += balance.servo_damping[j];
    if (is_discrete) {
      added[j] += h * balance.stiffness[j];
      balance.force[j] -= h * balance.stiffness[j] * z[n + j];
    }
    added[j] *= h;
  }
  // Only the discrete step finds the friction with the inertia that it then moves.
  const TermMatrix implicit = with_diagonal(balance.mass, added);
  const Terms friction = Friction(mechanism, values, z, is_discrete ? h : 0)
                             .forces(is_discrete ? implicit : balance.mass, balance.force);
  for (std::size_t j = 0; j < n; ++j) balance.force[j] += friction[j];
  const Terms accelerations = Factors(implicit).solve(balance.force);
  Terms rates;
  for (std::size_t j = 0; j < n; ++j) rates.push_back(z[n + j] + h * accelerations[j]);
  rates.insert(rates.end(), accelerations.begin(), accelerations.end());
  return rates;
}

/// Forces are taken halfway along the drift, which is of second order, and linearly implicitly in
/// the dampers and springs. A joint's mean speed over the step has a share of its change: from a
/// half, to all of it where the damper settles at once. That share is the Pade form of the exact
/// one for a mass on a damper. A first solution without force limits tells which of them act.
Terms coarse_rates_of(const Mechanism& mechanism, const Values& values, Terms z, const Scaled& h) {
  const std::size_t n = mechanism.joints.size();
  for (std::size_t j = 0; j < n; ++j) z[j] += 0.5 * h * z[n + j];
  Terms shares(n);
  const auto implicit_mass = [&](const Balance& balance) {
    Terms added(n);
    for (std::size_t j = 0; j < n; ++j) {
      const Scaled damping = h * (balance.damping[j] + balance.servo_damping[j]);
      shares[j] = (damping + 3 * balance.mass[j][j]) / (damping + 6 * balance.mass[j][j]);
      if (!shares[j].is_constant()) shares[j] = apply(*shares[j].graph, Op::Detach, shares[j]);
      added[j] = shares[j] * (damping + 0.5 * h * h * balance.stiffness[j]);
    }
    return with_diagonal(balance.mass, added);
  };
  const Balance free(without_force_limits(mechanism), values, z);
  const Terms unlimited = Factors(implicit_mass(free)).solve(free.force);
  Foresight foresight;
  for (std::size_t j = 0; j < n; ++j) {
    foresight.speeds.push_back(shares[j] * h * unlimited[j]);
    foresight.positions.push_back(0.5 * h * foresight.speeds[j]);
  }
  Balance balance(mechanism, values, z, &foresight);
  const TermMatrix mass = implicit_mass(balance);
  const Terms friction = Friction(mechanism, values, z, h).forces(mass, balance.force, 1);
  for (std::size_t j = 0; j < n; ++j) balance.force[j] += friction[j];
  const Terms accelerations = Factors(mass).solve(balance.force);
  Terms rates;
  for (std::size_t j = 0; j < n; ++j) rates.push_back(z[n + j] + shares[j] * h * accelerations[j]);
  rates.insert(rates.end(), accelerations.begin(), accelerations.end());
  return rates;
}

/// Position servos are aimed at the positions, and then the first actuator of each joint makes up
/// what is missing.
Terms holding_inputs(const Mechanism& mechanism, const Values& values, const Terms& positions) {
  const std::size_t n = positions.size(), m = mechanism.actuators.size();
  Mechanism free = without_force_limits(mechanism);
  for (Actuator& actuator : free.actuators) actuator.input = {};
  Terms z = positions;
  z.resize(2 * n);
  for (std::size_t a = 0; a < m; ++a) {
    const Actuator& actuator = mechanism.actuators[a];
    z.push_back((actuator.gear * actuator.kp * z[actuator.joint] - actuator.bias) / actuator.gain);
  }
  Terms left = Balance(free, values, z).force, inputs;
  for (std::size_t a = 0; a < m; ++a) {
    const Actuator& actuator = mechanism.actuators[a];
    const Scaled force = std::exchange(left[actuator.joint], 0) / actuator.gear;
    inputs.push_back(clamped(z[2 * n + a] - force / values.gain[a], actuator.input));
  }
  return inputs;
}

std::pair<Matrix, Vector> mass_and_force(const Mechanism& mechanism, VectorIn z) {
  const Balance balance(mechanism, Values(mechanism), {z.begin(), z.end()});
  const auto n = std::ssize(balance.force);
  return {Matrix::NullaryExpr(n, n,
                              [&](Eigen::Index i, Eigen::Index j) {
                                return balance.mass[std::max(i, j)][std::min(i, j)].factor;
                              }),
          Vector::NullaryExpr(n, [&](Eigen::Index j) { return balance.force[j].factor; })};
}

Terms inverse_dynamics(const Mechanism& mechanism, const std::vector<Moments>& links,
                       const Terms& z, const Terms& accelerations) {
  return Posture(mechanism, z).needed_forces(links, &z[links.size()], accelerations);
}

Vector draw_point(const Mechanism& mechanism, Generator& generator) {
  const auto n = std::ssize(mechanism.joints);
  Vector z(2 * n + mechanism.actuators.size());
  for (Eigen::Index j = 0; j < n; ++j) {
    const Joint& joint = mechanism.joints[j];
    const double middle = std::clamp(joint.start, joint.range.low, joint.range.high);
    z[j] = generator.uniform(std::max(joint.range.low, middle - 2),
                             std::min(joint.range.high, middle + 2));
    z[n + j] = generator.uniform(-1, 1);
  }
  const Terms holding = holding_inputs(mechanism, Values(mechanism), {z.begin(), z.begin() + n});
  for (Eigen::Index a = 0; a < std::ssize(holding); ++a) {
    const Actuator& actuator = mechanism.actuators[a];
    const double damped = actuator.kv * actuator.gear * z[n + actuator.joint] / actuator.gain;
    z[2 * n + a] = holding[a].factor + damped +
                   generator.uniform(-1, 1) * std::pow(10, generator.uniform(-3, 0));
  }
  return z;
}

}  // namespace flexplore::detail
