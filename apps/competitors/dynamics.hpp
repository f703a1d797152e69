#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "flexplore/generator.hpp"
#include "mujoco/mechanism_models.hpp"
#include "task/agent.hpp"

namespace flexplore::competitors {

/// What the model-based competitors share with each other and with the library's models of the
/// task: they learn the accelerations from the observation and the input, and the positions follow.
class Dynamics {
 public:
  Dynamics(const swingup::Task& task, Engine engine) : task_(task), engine_(engine) {}

  [[nodiscard]] int joints() const { return task_.mechanism.states() / 2; }
  [[nodiscard]] int encoded_size() const {
    return task_.mechanism.observed() + task_.mechanism.inputs();
  }

  /// The observation of x, then u.
  template <class Column>
  void encode(VectorIn x, VectorIn u, Column&& encoded) const {
    int i = 0;
    task_.mechanism.observe(x, [&](double value) { encoded[i++] = value; });
    for (const double value : u) encoded[i++] = value;
  }

  /// Moves x on by one step, for accelerations in the joints' units.
  template <class Column>
  void advance(VectorOut x, const Column& accelerations) const {
    const systems::Mechanism& m = task_.mechanism;
    for (int j = 0; j < joints(); ++j) {
      const double change = m.dt * m.joints[j].acceleration_unit * accelerations[j];
      x[2 * j] += m.dt * (x[2 * j + 1] + m.lead * change);
      x[2 * j + 1] += change;
    }
  }

  /// How far joint j is beyond an end stop, with its sign.
  [[nodiscard]] double overshoot(VectorIn x, int j) const {
    const systems::Mechanism::Joint& joint = task_.mechanism.joints[j];
    return x[2 * j] - std::clamp(x[2 * j], joint.lower, joint.upper);
  }

  void remember(const std::optional<swingup::Transition>& latest) {
    if (!latest || latest->at_stop) return;
    const systems::Mechanism& m = task_.mechanism;
    points_.resize(points_.size() + encoded_size());
    encode(latest->x, latest->u, &points_[points_.size() - encoded_size()]);
    for (int j = 0; j < joints(); ++j) {
      const double change = latest->next[2 * j + 1] - latest->x[2 * j + 1];
      targets_.push_back(change / (m.dt * m.joints[j].acceleration_unit));
    }
  }

  /// The remembered transitions, one in each column: encoded, and their accelerations.
  [[nodiscard]] int count() const { return static_cast<int>(targets_.size()) / joints(); }
  [[nodiscard]] auto points() const { return Matrix::Map(points_.data(), encoded_size(), count()); }
  [[nodiscard]] auto targets() const { return Matrix::Map(targets_.data(), joints(), count()); }

  /// The task's controller on outer (activation(inner (encoded, 1)), 1).
  swingup::Pilot pilot(systems::Activation activation, const Matrix& inner, const Matrix& outer) {
    if (!model_) {
      model_ = make_shallow_network(task_.mechanism, static_cast<int>(inner.rows()), activation,
                                    engine_);
    }
    Vector theta(inner.size() + outer.size());
    theta << inner.reshaped(), outer.reshaped();
    model_->set_parameters(theta);
    return task_.pilot(*model_);
  }

 private:
  const swingup::Task& task_;
  Engine engine_;
  std::vector<double> points_, targets_;
  std::optional<Model> model_;
};

/// A plan of random inputs between -1 and 1, each held for a random number of steps.
inline Matrix random_plan(int inputs, int steps, Generator& generator) {
  Matrix plan(inputs, steps);
  const int hold = 1 + generator.below(20);
  for (int t = 0; t < steps; ++t) {
    for (int i = 0; i < inputs; ++i) {
      plan(i, t) = t % hold == 0 ? std::clamp(generator.normal(), -1.0, 1.0) : plan(i, t - 1);
    }
  }
  return plan;
}

}  // namespace flexplore::competitors
