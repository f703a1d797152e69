// Adam with PyTorch's constants, on the mean square error of the latest transitions.

#include <cmath>

#include "dynamics/transitions.hpp"
#include "learners/training.hpp"
#include "model/state.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

class Adam final : public Training {
 public:
  Adam(const learner::Adam& options, Dynamics& dynamics)
      : learning_rate_(options.learning_rate),
        dynamics_(dynamics),
        window_(options.batch, dynamics.model().states(), dynamics.columns()),
        gradient_(dynamics.model().parameter_count()),
        mean_(Vector::Zero(gradient_.size())),
        square_(mean_),
        last_good_(dynamics.model().parameters()) {}

  bool learn(const Context& context, VectorIn z, VectorIn rate) override {
    const int row = window_.push(z, rate);
    if (learning_rate_ == 0) return true;
    const double loss = dynamics_.loss_gradient(window_.points(), window_.rates(), gradient_);
    if (!(loss + gradient_.squaredNorm() < 1e200)) {
      // Either this transition or the last update has left the model's domain.
      window_.undo(row);
      try_parameters(context.model, last_good_);
      return false;
    }
    last_good_ = context.model.parameters();

    // Without the tiny terms, the moments of an idle parameter decay into slow subnormal numbers.
    constexpr double kTiny = 1e-200;
    mean_ = (0.9 * mean_.array() + 0.1 * gradient_.array() + kTiny) - kTiny;
    square_ = 0.999 * square_.array() + 0.001 * gradient_.array().square() + kTiny;
    mean_decay_ = 0.9 * mean_decay_ + kTiny;
    square_decay_ = 0.999 * square_decay_ + kTiny;
    // Epsilon shrinks with the gradient when the rates are small in their units.
    peak_ = std::max(peak_, rate.squaredNorm());
    const double epsilon = 1e-8 * (peak_ > 0 ? std::min(peak_, 1.0) : 1.0);
    const double correction = std::sqrt(1 - square_decay_);
    gradient_ = last_good_.array() - (learning_rate_ * correction / (1 - mean_decay_)) *
                                         mean_.array() /
                                         (square_.array().sqrt() + epsilon * correction);
    return try_parameters(context.model, gradient_);
  }

  void serialize(Archive& archive) override {
    window_.serialize(archive);
    archive.numbers(mean_);
    archive.numbers(square_);
    archive.numbers(last_good_);
    archive.number(mean_decay_);
    archive.number(square_decay_);
    archive.number(peak_);
  }

 private:
  double learning_rate_;
  Dynamics& dynamics_;
  Transitions window_;
  Vector gradient_, mean_, square_, last_good_;
  double mean_decay_ = 1, square_decay_ = 1, peak_ = 0;
};

}  // namespace

std::unique_ptr<Training> make_training(const learner::Adam& options, const Learning& parts) {
  require_memory("the batch", 8.0 * options.batch *
                                  (parts.dynamics.model().states() + parts.dynamics.columns()));
  return std::make_unique<Adam>(options, parts.dynamics);
}

}  // namespace flexplore::detail
