#pragma once

#include <array>
#include <memory>
#include <utility>

#include "flexplore/modules/link.hpp"
#include "flexplore/modules/tensors.hpp"

namespace flexplore::modules {

namespace detail {

template <std::size_t Size>
torch::Tensor finite_tensor(const std::string& name, const std::array<double, Size>& values) {
  if (!std::ranges::all_of(values, [](double value) { return std::isfinite(value); })) {
    throw BadInput(name + " has a value that is not finite");
  }
  return torch::tensor(std::vector(values.begin(), values.end()), torch::kDouble);
}

template <std::size_t Size>
torch::Tensor unit_tensor(const std::string& name, const std::array<double, Size>& values) {
  const torch::Tensor vector = finite_tensor(name, values);
  if (vector.norm().item<double>() == 0) throw BadInput(name + " is zero; it needs a direction");
  return vector / vector.norm();
}

inline double not_negative(const std::string& name, double value) {
  if (value >= 0 && std::isfinite(value)) return value;
  throw BadInput(name + " is " + std::to_string(value) + "; it must be finite and not negative");
}

/// K with K v = a x v.
inline torch::Tensor cross_matrix(const torch::Tensor& a) {
  return torch::linalg_cross(torch::eye(3, torch::kDouble), a.view({1, 3}));
}

/// From the second moment of a mass, the integral of r r', to its inertia.
inline torch::Tensor inertia_from(const torch::Tensor& moment) {
  return moment.diagonal(0, -2, -1).sum(-1, true).unsqueeze(-1) * torch::eye(3, torch::kDouble) -
         moment;
}

/// A mass, its center and its inertia. Logarithms are of the ratio to the first guess: they start
/// at zero, so a prior that goes by a parameter's size does not depend on the units.
class ChainBody : public torch::nn::Module {
 public:
  ChainBody(const std::string& name, const Payload& given, bool learned)
      : mass_(scale(name + ".mass", {given.mass}, 1).item<double>()) {
    const torch::Tensor inertia = finite_tensor(name + ".inertia", given.inertia)
                                      .take(torch::tensor({0, 3, 4, 3, 1, 5, 4, 5, 2}))
                                      .view({3, 3});
    // An ideal rod or plate is on the edge of what is possible, so it gets a trace of thickness.
    const torch::Tensor spread =
        (0.5 + 1e-12) * inertia.trace() * torch::eye(3, torch::kDouble) - inertia;
    const auto [root, failure] = torch::linalg_cholesky_ex(spread / mass_);
    if (failure.item<int>() != 0) {
      throw BadInput(name + ".inertia is not that of a body: each principal moment must be " +
                     "positive, and at most the sum of the other two");
    }
    const auto add = [&](const char* what, const torch::Tensor& value) {
      return register_parameter(what, value, learned);
    };
    log_mass = add("log_mass", torch::zeros({}, torch::kDouble));
    center = add("center", finite_tensor(name + ".center", given.center));
    size_ = root.diagonal().clone();
    log_size = add("log_size", torch::zeros({3}, torch::kDouble));
    shear = add("shear", (root / root.diagonal()).take(torch::tensor({3, 6, 7})));
  }

  [[nodiscard]] torch::Tensor mass() const { return mass_ * log_mass.exp(); }
  /// The covariance of the mass about its center. Every real body has one, and every one has a
  /// body.
  [[nodiscard]] torch::Tensor covariance() const {
    const torch::Tensor zero = torch::zeros({}, torch::kDouble);
    const torch::Tensor lower =
        torch::stack({zero, zero, zero, shear[0], zero, zero, shear[1], shear[2], zero});
    const torch::Tensor root =
        (lower.view({3, 3}) + torch::eye(3, torch::kDouble)) * (size_ * log_size.exp());
    return root.matmul(root.t());
  }

  [[nodiscard]] Payload learned() const {
    const torch::NoGradGuard no_grad;
    Payload body{.mass = mass().item<double>()};
    const torch::Tensor inertia =
        inertia_from(body.mass * covariance()).take(torch::tensor({0, 4, 8, 1, 2, 5}));
    std::copy_n(inertia.data_ptr<double>(), 6, body.inertia.begin());
    std::copy_n(center.data_ptr<double>(), 3, body.center.begin());
    return body;
  }

  torch::Tensor log_mass, center, log_size, shear;

 private:
  double mass_;
  torch::Tensor size_;
};

/// One link's tensors. Vectors are rows, [N or 1, 1, 3], in the link's frame.
class ChainLink : public ChainBody {
 public:
  ChainLink(const std::string& name, const Link& link)
      : ChainBody(name, {link.mass, link.center, link.inertia}, link.learn_inertia),
        given(link),
        axis(unit_tensor(name + ".axis", link.axis).view({1, 1, 3})) {
    finite_tensor(name + ".gear", std::array{link.gear});
    not_negative(name + ".armature", link.armature);
    place(name);
    const auto logarithm = [&](const std::string& what, double value) {
      if (not_negative(name + "." + what, value) == 0) return torch::Tensor();
      return register_parameter("log_" + what, torch::zeros({}, torch::kDouble),
                                link.learn_friction);
    };
    log_damping = logarithm("damping", link.damping);
    log_friction = logarithm("friction", link.friction);
  }

  /// From this frame to the one before it, for q of shape [N, 1, 1].
  [[nodiscard]] torch::Tensor rotation(const torch::Tensor& q) const {
    if (given.slides) return turn_[0] + turn_[1];
    return turn_[0] + q.cos() * turn_[1] + q.sin() * turn_[2];
  }
  /// The origin, in the frame before it.
  [[nodiscard]] torch::Tensor origin(const torch::Tensor& q) const {
    return given.slides ? position_ + q * axis.matmul(rotation(q).t()) : position_;
  }

  Link given;
  torch::Tensor axis;
  torch::Tensor log_damping, log_friction;  ///< undefined if there is none

 private:
  void place(const std::string& name) {
    position_ = finite_tensor(name + ".position", given.position).view({1, 1, 3});
    const torch::Tensor quaternion = unit_tensor(name + ".orientation", given.orientation);
    const torch::Tensor identity = torch::eye(3, torch::kDouble);
    const torch::Tensor half = cross_matrix(quaternion.slice(0, 1));
    const torch::Tensor rest = identity + 2 * (quaternion[0] * half + half.matmul(half));
    const torch::Tensor along = axis[0].t().matmul(axis[0]);
    // Rodrigues' formula. Right angles must give exact zeros, which cost the compiled engine
    // nothing.
    turn_ = rest.matmul(torch::stack({along, identity - along, cross_matrix(axis)}));
    turn_ = torch::where((turn_ - turn_.round()).abs() < 1e-15, turn_.round(), turn_);
  }

  torch::Tensor position_, turn_;
};

}  // namespace detail

/// A robot arm on a fixed base: x = (q, dq/dt), an input for each of the n joints, and
///
///   M(q) d2q/dt2 + c(q, dq/dt) = gear u - damping dq/dt - friction tanh(dq/dt / slip_speed).
///
/// The geometry is known. Link i learns link<i>.log_mass, .center, .log_size, .shear, .log_damping
/// and .log_friction, any values of which are physically possible, and a payload learns the first
/// four. Each logarithm is of the ratio to the first guess. Motion shows only some combinations of
/// an arm's inertial parameters, so fix those that you know. Throws BadInput for a body that cannot
/// exist.
class SerialChain : public torch::nn::Module {
 public:
  explicit SerialChain(const std::vector<Link>& links, const ChainOptions& options = {})
      : gravity_(detail::finite_tensor("gravity", options.gravity)),
        slip_speed_(detail::scale("slip_speed", {options.slip_speed}, 1).item<double>()) {
    detail::count("the number of links", static_cast<int>(links.size()));
    for (const Link& link : links) {
      const std::string name = "link" + std::to_string(links_.size());
      links_.push_back(register_module(name, std::make_shared<detail::ChainLink>(name, link)));
    }
    if (!options.payload) return;
    payload_ = register_module(
        "payload", std::make_shared<detail::ChainBody>("payload", *options.payload, true));
  }

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto n = std::ssize(links_);
    if (z.size(1) != 3 * n) {
      throw BadInput("a chain of " + std::to_string(n) + " links has " + std::to_string(2 * n) +
                     " states and " + std::to_string(n) + " inputs");
    }
    const std::vector<torch::Tensor> values = z.unsqueeze(1).split(1, 2);
    const torch::Tensor rows = joint_loads(move_outwards(values));
    const torch::Tensor upper = rows.slice(2, 0, n);
    std::vector<double> armatures;
    std::vector<torch::Tensor> torques;
    for (std::int64_t i = 0; i < n; ++i) {
      armatures.push_back(links_[i]->given.armature);
      torques.push_back(net_torque(*links_[i], values[n + i], values[2 * n + i]));
    }
    const torch::Tensor mass =
        upper + upper.triu(1).mT() + torch::tensor(armatures, torch::kDouble).diag();
    const torch::Tensor accelerations = torch::cholesky_solve(
        torch::cat(torques, 1) - rows.slice(2, n), torch::linalg_cholesky(mass));
    return torch::cat({z.slice(1, n, 2 * n), accelerations.squeeze(2)}, 1);
  }

  /// The links, with what has been learned.
  [[nodiscard]] std::vector<Link> links() const {
    const torch::NoGradGuard no_grad;
    const auto ratio = [](const torch::Tensor& log) {
      return log.defined() ? std::exp(log.item<double>()) : 0;
    };
    std::vector<Link> result;
    for (const auto& part : links_) {
      Link& link = result.emplace_back(part->given);
      const Payload body = part->learned();
      link.mass = body.mass;
      link.center = body.center;
      link.inertia = body.inertia;
      link.damping *= ratio(part->log_damping);
      link.friction *= ratio(part->log_friction);
    }
    return result;
  }
  [[nodiscard]] std::optional<Payload> payload() const {
    return payload_ ? std::optional(payload_->learned()) : std::nullopt;
  }

 private:
  /// A link's place, its moments about its origin, and the load that moves it.
  struct Body {
    void add(const detail::ChainBody& part) {
      const auto sum = [](const torch::Tensor& old, const torch::Tensor& more) {
        return old.defined() ? old + more : more;
      };
      const torch::Tensor center = part.center.view({1, 1, 3});
      const torch::Tensor added = part.mass();
      mass = sum(mass, added);
      first = sum(first, added * center);
      second = sum(second, added * (part.covariance() + center.mT() * center));
    }

    torch::Tensor rotation, origin, mass, first, second, force, torque;
  };

  static torch::Tensor cross(const torch::Tensor& a, const torch::Tensor& b) {
    return torch::linalg_cross(a, b);
  }

  [[nodiscard]] torch::Tensor net_torque(const detail::ChainLink& link, const torch::Tensor& speed,
                                         const torch::Tensor& input) const {
    torch::Tensor torque = link.given.gear * input;
    if (link.log_damping.defined())
      torque = torque - link.given.damping * link.log_damping.exp() * speed;
    if (!link.log_friction.defined()) return torque;
    return torque - link.given.friction * link.log_friction.exp() * (speed / slip_speed_).tanh();
  }

  /// The Newton-Euler equations of each link, while no joint accelerates.
  [[nodiscard]] std::vector<Body> move_outwards(const std::vector<torch::Tensor>& values) const {
    torch::Tensor spin = torch::zeros_like(values[0]).expand({-1, 1, 3});
    torch::Tensor spin_rate = spin;
    torch::Tensor acceleration = spin - gravity_;
    std::vector<Body> bodies;
    for (std::size_t i = 0; i < links_.size(); ++i) {
      const detail::ChainLink& link = *links_[i];
      Body& body = bodies.emplace_back();
      body.rotation = link.rotation(values[i]);
      body.origin = link.origin(values[i]);
      const auto at = [&](const torch::Tensor& arm) {
        return cross(spin_rate, arm) + cross(spin, cross(spin, arm));
      };
      acceleration = (acceleration + at(body.origin)).matmul(body.rotation);
      spin = spin.matmul(body.rotation);
      spin_rate = spin_rate.matmul(body.rotation);
      const torch::Tensor motion = values[links_.size() + i] * link.axis;
      if (link.given.slides) {
        acceleration = acceleration + 2 * cross(spin, motion);
      } else {
        spin_rate = spin_rate + cross(spin, motion);
        spin = spin + motion;
      }

      body.add(link);
      if (payload_ && i + 1 == links_.size()) body.add(*payload_);
      const torch::Tensor inertia = detail::inertia_from(body.second);
      body.force = body.mass * acceleration + at(body.first);
      body.torque = spin_rate.matmul(inertia) + cross(spin, spin.matmul(inertia)) +
                    cross(body.first, acceleration);
    }
    return bodies;
  }

  /// [N, n, n + 1]: the upper half of M, and then c. On its way inwards, each joint adds the load
  /// that would accelerate all that it carries.
  [[nodiscard]] torch::Tensor joint_loads(std::vector<Body> bodies) const {
    const auto n = std::ssize(links_);
    const torch::Tensor zero = torch::zeros_like(bodies[0].force);
    torch::Tensor forces = zero.slice(1, 0, 0);
    torch::Tensor torques = forces;
    std::vector<torch::Tensor> rows(n);
    for (std::int64_t i = n - 1; i >= 0; --i) {
      const Body& body = bodies[i];
      const torch::Tensor& axis = links_[i]->axis;
      const bool slides = links_[i]->given.slides;
      const torch::Tensor force = slides ? body.mass * axis : cross(axis, body.first);
      const torch::Tensor torque =
          slides ? cross(body.first, axis) : axis.matmul(detail::inertia_from(body.second));
      forces = torch::cat({zero + force, forces, body.force}, 1);
      torques = torch::cat({zero + torque, torques, body.torque}, 1);
      rows[i] = torch::constant_pad_nd(((slides ? forces : torques) * axis).sum(2), {i, 0});
      if (i == 0) break;

      const torch::Tensor back = body.rotation.mT();
      forces = forces.matmul(back);
      torques = torques.matmul(back) + cross(body.origin, forces);
      Body& parent = bodies[i - 1];
      parent.force = parent.force + forces.slice(1, -1);
      parent.torque = parent.torque + torques.slice(1, -1);
      forces = forces.slice(1, 0, -1);
      torques = torques.slice(1, 0, -1);
      const torch::Tensor turned = body.first.matmul(back);
      const torch::Tensor first = turned + body.mass * body.origin;
      parent.mass = parent.mass + body.mass;
      parent.first = parent.first + first;
      parent.second = parent.second + body.rotation.matmul(body.second).matmul(back) +
                      first.mT() * body.origin + body.origin.mT() * turned;
    }
    return torch::stack(rows, 1);
  }

  torch::Tensor gravity_;
  double slip_speed_;
  std::vector<std::shared_ptr<detail::ChainLink>> links_;
  std::shared_ptr<detail::ChainBody> payload_;
};

}  // namespace flexplore::modules
