// What may be learned of a robot, and its graphs.

#include "robot/robot.hpp"

#include <fmt/ranges.h>

#include <Eigen/LU>
#include <algorithm>
#include <locale>
#include <set>

#include "robot/equations.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

constexpr std::array kGroups{"servos", "armature", "friction", "payload", "inertia"};
constexpr const char* kPayload = "payload";
/// A gain or a mass stays above this share of the file's, so that the mechanism stays one.
constexpr double kLeastShare = 1e-3;
/// A payload that the file leaves at zero is taken to be about this share of the arm.
constexpr double kMissingShare = 0.1;

Matrix mass_at_start(const Mechanism& mechanism) {
  Vector z = Vector::Zero(2 * std::ssize(mechanism.joints) + std::ssize(mechanism.actuators));
  for (Eigen::Index j = 0; const Joint& joint : mechanism.joints) z[j++] = joint.start;
  return mass_and_force(mechanism, z).first;
}

/// An unknown, with the groups that take it in.
struct Offer {
  Unknown unknown;
  std::vector<std::string> groups;
};

class Offers {
 public:
  explicit Offers(const Mechanism& mechanism) {
    // Over a second, this is also a damping, and the force that stops a unit of speed.
    const double inertia = mass_at_start(mechanism).diagonal().mean();
    std::set<int> damped;
    for (int a = 0; a < std::ssize(mechanism.actuators); ++a) {
      const Actuator& actuator = mechanism.actuators[a];
      const std::string name = identifier(actuator.name, "actuator", actuator.id);
      if (actuator.kp > 0)
        add(name + "_kp", Unknown::kKp, a, actuator.kp, 0, kLeastShare, {"servos"});
      if (actuator.kv <= 0) continue;
      add(name + "_kv", Unknown::kKv, a, actuator.kv, 0, kLeastShare, {"servos"});
      damped.insert(actuator.joint);
    }
    for (int j = 0; j < std::ssize(mechanism.joints); ++j) {
      const Joint& joint = mechanism.joints[j];
      const std::string name = identifier(joint.name, "joint", joint.id);
      add(name + "_armature", Unknown::kArmature, j, joint.armature, inertia, 0, {"armature"});
      add(name + "_damping", Unknown::kDamping, j, joint.damping, inertia, 0, {"friction"});
      if (damped.contains(j)) beside_servo.insert(all.back().unknown.name);
      if (mechanism.has_friction)
        add(name + "_friction", Unknown::kFriction, j, joint.friction, inertia, 0, {"friction"});
    }
    add_bodies(mechanism);
  }

  std::vector<Offer> all;
  /// Motion shows such a damping only in its sum with the servo's kv.
  std::set<std::string> beside_servo;

 private:
  /// Names become attributes of modules, words in lists, and C.
  static std::string identifier(const std::string& name, const char* kind, int index) {
    return name.empty() ? fmt::format("{}{}", kind, index) : identifier_of(name);
  }

  void add(Unknown unknown, std::vector<std::string> groups) {
    while (!names_.insert(unknown.name).second) unknown.name += '_';
    all.push_back({std::move(unknown), std::move(groups)});
  }

  void add(const std::string& name, Unknown::Field field, int owner, double value,
           double size_of_zero, double least_share, std::vector<std::string> groups) {
    add({name, field, owner, Vector::Constant(1, value), value > 0 ? value : size_of_zero,
         std::min(value, least_share * value)},
        std::move(groups));
  }

  void add_bodies(const Mechanism& mechanism) {
    double mass = 0, reach = 0;
    const auto n = static_cast<double>(mechanism.joints.size());
    for (const Body& body : mechanism.bodies) {
      if (body.link < 0) continue;
      mass += body.mass;
      reach += (body.center.norm() + body.root.norm()) / n;
    }
    for (int b = 0; b < std::ssize(mechanism.bodies); ++b) {
      const Body& body = mechanism.bodies[b];
      if (body.link < 0 || (body.mass == 0 && body.name != kPayload)) continue;
      const std::string name = identifier(body.name, "body", b);
      std::vector<std::string> groups{"inertia"};
      if (body.name == kPayload) groups.emplace_back(kPayload);
      add(name + "_mass", Unknown::kMass, b, body.mass, kMissingShare * mass, kLeastShare, groups);
      const double size = body.root.isZero(0) ? reach : body.root.norm();
      add({name + "_center", Unknown::kCenter, b, body.center, size, -HUGE_VAL}, groups);
      if (!body.root.isZero(0))
        add({name + "_shape", Unknown::kShape, b, Vector::Zero(6), 1, -HUGE_VAL}, {"inertia"});
    }
  }

  std::set<std::string> names_;
};

std::vector<Unknown> unknowns_of(const Mechanism& mechanism, std::vector<std::string> learn,
                                 bool is_urdf) {
  const Offers offers(mechanism);
  const auto takes = [](const Offer& offer, const std::string& word) {
    return offer.unknown.name == word || std::ranges::count(offer.groups, word) > 0;
  };
  const auto is_offered = [&](const std::string& word) {
    return std::ranges::any_of(offers.all, [&](const Offer& offer) { return takes(offer, word); });
  };
  if (learn.empty()) {
    learn = {"servos", "friction", kPayload};
    if (!is_urdf) learn.emplace_back("armature");
    std::erase_if(learn, std::not_fn(is_offered));
  }
  for (const std::string& word : learn) {
    if (is_offered(word) || word == kNothing) continue;
    require(word != kPayload, "{}: no body that moves is named payload", option("learn"));
    require(word != "servos", "{}: no actuator is a servo", option("learn"));
    refuse("{}: {} is unknown; give any of {}, or a parameter such as {}", option("learn"), word,
           fmt::join(kGroups, ", "), offers.all[0].unknown.name);
  }
  const auto is_named = [&](const std::string& word) {
    return std::ranges::count(learn, word) > 0;
  };
  std::vector<Unknown> unknowns;
  for (const Offer& offer : offers.all) {
    const std::string& name = offer.unknown.name;
    const bool is_left = offers.beside_servo.contains(name) && is_named("servos");
    if (is_named(name) || (!is_left && std::ranges::any_of(offer.groups, is_named)))
      unknowns.push_back(offer.unknown);
  }
  return unknowns;
}

/// `entry(i)` gives entry i of theta.
template <class Entry>
Values values_of(const Robot& robot, const Entry& entry) {
  Values values(robot.mechanism);
  for (int next = 0; const Unknown& unknown : robot.unknowns) {
    Terms own;
    for (const double value : unknown.values)
      own.push_back(clamped(unknown.is_learned ? entry(next++) : value, {unknown.lowest}));
    const int owner = unknown.owner;
    if (unknown.field == Unknown::kArmature) values.armature[owner] = own[0];
    if (unknown.field == Unknown::kDamping) values.damping[owner] = own[0];
    if (unknown.field == Unknown::kFriction) values.friction[owner] = own[0];
    if (unknown.field == Unknown::kMass) values.bodies[owner].mass = own[0];
    if (unknown.field == Unknown::kCenter) values.bodies[owner].center = {own[0], own[1], own[2]};
    if (unknown.field == Unknown::kKp || unknown.field == Unknown::kKv) {
      const Actuator& file = robot.mechanism.actuators[owner];
      const bool is_kp = unknown.field == Unknown::kKp;
      (is_kp ? values.kp : values.kv)[owner] = own[0];
      if (is_kp || file.kind() == Actuator::kVelocity)
        values.gain[owner] = file.gain / (is_kp ? file.kp : file.kv) * own[0];
    }
    if (unknown.field == Unknown::kShape) {
      Terms33& root = values.bodies[owner].root;
      root.col(0) = root.col(0) * exponential(own[0]) + root.col(1) * own[3] + root.col(2) * own[4];
      root.col(1) = root.col(1) * exponential(own[1]) + root.col(2) * own[5];
      root.col(2) *= exponential(own[2]);
    }
  }
  return values;
}

/// `outputs(values, inputs)` gives the graph's.
template <class Outputs>
Graph graph_of(const Robot& robot, int inputs, const Outputs& outputs) {
  Graph graph(inputs, static_cast<int>(robot.theta.size()));
  Terms z;
  for (int i = 0; i < inputs; ++i) z.emplace_back(graph, Graph::input(i));
  const Values values = values_of(robot, [&](int i) { return Scaled(graph, graph.parameter(i)); });
  for (const Scaled& output : outputs(values, z)) graph.outputs.push_back(output.node_in(graph));
  return graph;
}

}  // namespace

std::string identifier_of(std::string name) {
  for (char& c : name) c = std::isalnum(c, std::locale::classic()) ? c : '_';
  return name;
}

Robot::Robot(const MujocoParser& parser, const std::filesystem::path& file,
             const RobotOptions& options)
    : text(file), lock(options.lock) {
  try {
    mechanism = read_mechanism(*text.compile(parser), lock);
    unknowns = unknowns_of(mechanism, options.learn, text.is_urdf());
  } catch (const BadInput& error) {
    refuse("{}: {}", file.string(), error.what());
  }
  lay_out();
}

std::vector<double> Robot::start() const {
  std::vector<double> state(states());
  std::ranges::transform(mechanism.joints, state.begin(), &Joint::start);
  return state;
}

void Robot::lay_out() {
  for (Vector* part : {&theta, &sizes, &lowest}) part->resize(0);
  for (const Unknown& unknown : unknowns) {
    const Eigen::Index count = unknown.is_learned ? unknown.values.size() : 0;
    for (Vector* part : {&theta, &sizes, &lowest}) part->conservativeResize(part->size() + count);
    theta.tail(count) = unknown.values.head(count);
    sizes.tail(count).setConstant(unknown.size);
    lowest.tail(count).setConstant(unknown.lowest);
  }
}

/// A servo at its force limit is stepped explicitly. If the change of speed in a step more than
/// undoes its force, it flips between its limits.
void avoid_chatter(const Robot& robot, VectorOut theta) {
  const Mechanism mechanism = mechanism_at(robot, theta);
  const Vector yields = mass_at_start(mechanism).inverse().diagonal();
  const double h = mechanism.timestep;
  Vector least = Vector::Zero(yields.size());
  for (const Actuator& actuator : mechanism.actuators) {
    if (std::isfinite(std::min(actuator.force.high, mechanism.joints[actuator.joint].force.high)))
      least[actuator.joint] += h * actuator.gear * actuator.gear * actuator.kv / 2;
  }
  for (Eigen::Index i = 0; const Unknown& unknown : robot.unknowns) {
    if (!unknown.is_learned) continue;
    const int j = unknown.owner;
    if (unknown.field == Unknown::kArmature && theta[i] == 0 &&
        least[j] > 1 / yields[j] + h * mechanism.joints[j].damping) {
      theta[i] = least[j];
    }
    i += unknown.values.size();
  }
}

Graph rate_graph(const Robot& robot) {
  return graph_of(
      robot, robot.states() + robot.inputs(),
      [&](const Values& values, const Terms& z) { return rates_of(robot.mechanism, values, z); });
}

Graph step_graph(const Robot& robot, std::optional<double> length) {
  return graph_of(robot, robot.states() + robot.inputs() + (length ? 0 : 1),
                  [&](const Values& values, const Terms& z) {
                    return rates_of(robot.mechanism, values, z, robot.mechanism.stepping,
                                    length ? *length : z.back());
                  });
}

Graph coarse_graph(const Robot& robot) {
  return graph_of(robot, robot.states() + robot.inputs() + 1,
                  [&](const Values& values, const Terms& z) {
                    return coarse_rates_of(robot.mechanism, values, z, z.back());
                  });
}

Graph holding_graph(const Robot& robot) {
  return graph_of(robot, robot.states() / 2, [&](const Values& values, const Terms& positions) {
    return holding_inputs(robot.mechanism, values, positions);
  });
}

Graph moments_graph(const Robot& robot) {
  return graph_of(robot, 1, [&](const Values& values, const Terms& /*unused*/) {
    Terms all = values.armature;
    for (const Values::OfBody& body : values.bodies) {
      const auto [mass, first, inertia] = body.moments();
      all.insert(all.end(), {mass, first[0], first[1], first[2], inertia(0, 0), inertia(1, 1),
                             inertia(2, 2), inertia(0, 1), inertia(0, 2), inertia(1, 2)});
    }
    return all;
  });
}

Mechanism mechanism_at(const Robot& robot, VectorIn theta) {
  const Values values = values_of(robot, [&](int i) { return Scaled(theta[i]); });
  const auto number = [](const Scaled& value) { return value.factor; };
  Mechanism result = robot.mechanism;
  for (std::size_t j = 0; Joint & joint : result.joints) {
    joint.armature = number(values.armature[j]);
    joint.damping = number(values.damping[j]);
    joint.friction = number(values.friction[j++]);
  }
  for (std::size_t a = 0; Actuator & actuator : result.actuators) {
    actuator.gain = number(values.gain[a]);
    actuator.kp = number(values.kp[a]);
    actuator.kv = number(values.kv[a++]);
  }
  for (std::size_t b = 0; Body & body : result.bodies) {
    body.mass = number(values.bodies[b].mass);
    body.center = values.bodies[b].center.unaryExpr(number);
    body.root = values.bodies[b++].root.unaryExpr(number);
  }
  return result;
}

Options with_ranges(Options options, const Robot& robot) {
  const Mechanism& mechanism = robot.mechanism;
  Limits& limits = options.limits;
  std::vector<Range> inputs, states(robot.states());
  for (std::size_t j = 0; j < mechanism.joints.size(); ++j) {
    states[j] = mechanism.joints[j].range;
    if (limits.state_min.size() == states.size()) states[j].low = limits.state_min[j];
    if (limits.state_max.size() == states.size()) states[j].high = limits.state_max[j];
  }
  for (const Actuator& actuator : mechanism.actuators) {
    Range& range = inputs.emplace_back(actuator.input);
    const auto narrow = [&](const Range& other, double per_input) {
      range.low = std::max(range.low, std::min(other.low / per_input, other.high / per_input));
      range.high = std::min(range.high, std::max(other.low / per_input, other.high / per_input));
    };
    const Joint& joint = mechanism.joints[actuator.joint];
    if (actuator.kind() == Actuator::kMotor) {
      narrow(actuator.force, actuator.gain);
      narrow(joint.force, actuator.gain * actuator.gear);
    } else if (actuator.kind() == Actuator::kPosition &&
               states[actuator.joint].low < states[actuator.joint].high) {
      // No servo is sent to where its joint may not go.
      narrow(states[actuator.joint], actuator.gain / (actuator.kp * actuator.gear));
    }
  }
  const auto fill = [](std::vector<double>& list, const std::vector<Range>& ranges,
                       double Range::* end) {
    const auto is_finite = [&](const Range& range) { return std::isfinite(range.*end); };
    if (!list.empty() || std::ranges::none_of(ranges, is_finite)) return;
    for (const Range& range : ranges) list.push_back(range.*end);
  };
  fill(limits.input_min, inputs, &Range::low);
  fill(limits.input_max, inputs, &Range::high);
  fill(limits.state_min, states, &Range::low);
  fill(limits.state_max, states, &Range::high);
  return options;
}

}  // namespace flexplore::detail
