// Adam on batches from the whole run: in whitened coordinates, or exactly as PyTorch has it.

#include <cmath>
#include <utility>

#include "estimate/learners/replay.hpp"
#include "estimate/learners/training.hpp"
#include "estimate/learners/whitening.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// Without this term, the moments of an idle parameter decay into slow subnormal numbers.
constexpr double kTiny = 1e-200;

/// A whitened step goes this many learning rates of the way to the minimum, up to the largest
/// share.
constexpr double kShareOfStep = 20, kLargestShare = 0.6;
/// No parameter moves by more than this many learning rates of its size. Without that limit, errors
/// on the proving ground are 31% larger.
constexpr double kLongestStep = 10;

/// After t transitions it goes at most this share, over t, of the way. Such steps average the noise
/// out (Robbins and Monro, 1951). A network needs longer to find its minimum. On the proving ground
/// this makes errors 7% smaller for physical constants, and 19% with weights.
constexpr double kLastShareOfConstants = 10, kLastShareOfWeights = 100;

/// A whitened step believes the curvature, which a few transitions do not show. Physical constants
/// with a shorter batch or memory are followed by plain steps, which keep their speed, while M is
/// set aside. Without either, the error on the paper's moving star is 70 times as large.
constexpr int kLeastWhitenedBatch = 8, kLeastWhitenedMemory = 64;
/// Over about this many steps, a mean speed of this share of the learning rate is a drift.
constexpr double kDriftSteps = 50, kDriftingShare = 0.2;

/// How much of its past each moment keeps.
struct Memories {
  double mean, square;
};
constexpr Memories kPyTorch{0.9, 0.999}, kWhitened{0.8, 0.95};

class Adam final : public Training {
 public:
  Adam(const learner::Adam& options, const Learning& parts)
      : learning_rate_(options.learning_rate),
        forgetting_(parts.options.forgetting),
        last_share_(has_weights(parts.dynamics.model()) ? kLastShareOfWeights
                                                        : kLastShareOfConstants),
        dynamics_(parts.dynamics),
        information_(parts.information),
        replay_(dynamics_, options.batch, parts.options.forgetting),
        whitening_(dynamics_, information_, parts.options),
        z_(dynamics_.columns()),
        rate_(dynamics_.model().states()),
        predicted_(1, rate_.size()),
        gradient_(dynamics_.model().parameter_count()),
        mean_(Vector::Zero(gradient_.size())),
        square_(mean_),
        drift_(Vector::Ones(mean_.size())),
        last_good_(dynamics_.model().parameters()) {
    const bool forgets_fast = (1 - parts.options.forgetting) * kLeastWhitenedMemory > 1;
    const bool short_memory =
        (forgets_fast || options.batch < kLeastWhitenedBatch) && !has_weights(dynamics_.model());
    const bool given = has_given_information(parts.options);
    whitened_ = given || short_memory ? 0 : 1;
    tracks_ = short_memory && !given && learning_rate_ > 0;
  }

  bool learn(const Context& context, VectorIn z, VectorIn rate) override {
    z_ = z;
    rate_ = rate;
    if (learning_rate_ == 0) return true;
    // The last transition never came to conclude: the features were not finite.
    if (std::exchange(unconcluded_, 1) != 0) try_parameters(context.model, last_good_);
    dynamics_.predict(as_row(z), predicted_);
    if ((predicted_ - rate.transpose()).squaredNorm() < 1e200) return true;
    // Either this transition or the last update has left the model's domain.
    try_parameters(context.model, last_good_);
    unconcluded_ = 0;
    return false;
  }

  void conclude(const Context& context, MatrixIn /*features*/) override {
    unconcluded_ = 0;
    const int batch =
        learning_rate_ > 0 ? replay_.draw(rows_in_step(), z_, rate_, context.generator) : 0;
    replay_.keep(z_, rate_, context.generator);
    if (batch == 0) return;
    if (whitened_ != 0 && whitening_.follow(z_, rate_, replay_.memory())) {
      mean_.setZero();
      mean_decay_ = 1;
    }
    const double loss =
        dynamics_.loss_gradient(replay_.points().topRows(batch), replay_.rates().topRows(batch),
                                gradient_, information_.weights());
    if (!(loss + gradient_.squaredNorm() < 1e200)) {
      try_parameters(context.model, last_good_);
      return;
    }
    last_good_ = context.model.parameters();
    if (whitened_ != 0) {
      whitened_step(loss);
    } else {
      plain_step();
    }
    gradient_ = last_good_ - gradient_;
    try_parameters(context.model, gradient_);
  }

  void remember(const Context& context, VectorIn z, VectorIn rate) override {
    replay_.keep(z, rate, context.generator);
    if (whitened_ != 0 && learning_rate_ > 0) whitening_.follow_learned(z, rate, replay_.memory());
  }

  [[nodiscard]] const Transitions* memory() const override { return &replay_.memory(); }

  /// A run goes on in the coordinates that it began with. Version 1 knew only the plain ones.
  void serialize(Archive& archive) override {
    if (archive.version() < 3) age_ = 0;
    replay_.serialize(archive);
    for (Vector* values : {&mean_, &square_, &last_good_}) archive.numbers(*values);
    for (double* value : {&mean_decay_, &square_decay_, &peak_}) archive.number(*value);
    if (archive.version() < 2) {
      whitened_ = 0;
      return;
    }
    archive.integer(whitened_, 0, 1);
    archive.integer(unconcluded_, 0, 1);
    archive.numbers(drift_);
    whitening_.serialize(archive);
    if (archive.version() >= 3) archive.number(age_);
    require(age_ >= 0, "the number of Adam's steps is negative");
  }

 private:
  /// Whitened steps take half a batch each, in whole vectors of lanes, which pays for the
  /// whitening.
  [[nodiscard]] int rows_in_step() const {
    constexpr int kLanes = 8;
    const auto batch = static_cast<int>(replay_.points().rows());
    return whitened_ != 0 ? std::min(batch, std::max(kLanes, batch / 2 / kLanes * kLanes)) : batch;
  }

  /// Adds the gradient to both moments, and its square in this unit.
  void take_moments(Memories keep, double unit) {
    mean_ = (keep.mean * mean_.array() + (1 - keep.mean) * gradient_.array() + kTiny) - kTiny;
    square_ = keep.square * square_.array() +
              (1 - keep.square) / unit * gradient_.array().square() + kTiny;
    mean_decay_ = keep.mean * mean_decay_ + kTiny;
    square_decay_ = keep.square * square_decay_ + kTiny;
  }

  // Each replaces the gradient with the step back.

  void plain_step() {
    take_moments(kPyTorch, 1);
    // Epsilon shrinks with the gradient when the rates are small in their units.
    peak_ = std::max(peak_, rate_.squaredNorm());
    const double epsilon = 1e-8 * (peak_ > 0 ? std::min(peak_, 1.0) : 1.0);
    const double correction = std::sqrt(1 - square_decay_);
    gradient_ = (learning_rate_ * correction / (1 - mean_decay_)) * mean_.array() /
                (square_.array().sqrt() + epsilon * correction);
    if (!tracks_) return;
    drift_ += (gradient_ / learning_rate_ - drift_) / kDriftSteps;
    information_.set_out_of_date(drift_.cwiseAbs().maxCoeff() > kDriftingShare);
  }

  /// The error sets both the unit of the step and epsilon, so a model that fits stays where it is.
  void whitened_step(double loss) {
    take_moments(kWhitened, whitening_.whiten(loss, gradient_) + 1e-100);
    age_ = forgetting_ * age_ + 1;
    const double share =
        std::min({kShareOfStep * learning_rate_, kLargestShare, last_share_ / age_});
    gradient_ = (share / (1 - mean_decay_)) * mean_.array() /
                (1 + square_.array() * (1 / (1 - square_decay_))).sqrt();
    whitening_.colour(gradient_, kLongestStep * learning_rate_);
  }

  double learning_rate_, forgetting_, last_share_;
  double age_ = 0;  ///< the whitened steps so far, less those forgotten
  Dynamics& dynamics_;
  GramInverse& information_;
  Replay replay_;
  Whitening whitening_;
  int whitened_ = 0, unconcluded_ = 0;
  bool tracks_ = false;
  Vector z_, rate_;
  Matrix predicted_;
  Vector gradient_, mean_, square_, drift_, last_good_;
  double mean_decay_ = 1, square_decay_ = 1, peak_ = 0;
};

}  // namespace

std::unique_ptr<Training> make_training(const learner::Adam& options, const Learning& parts) {
  if (parts.survey != nullptr) return make_layer_adam(options, parts);
  return std::make_unique<Adam>(options, parts);
}

}  // namespace flexplore::detail
