// Adam for a network whose layers have Kronecker factors. One step of the explorer finds a batch's
// gradient, and the next one descends.

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

#include "estimate/layers/eigen_adam.hpp"
#include "estimate/layers/layer_survey.hpp"
#include "estimate/layers/layer_weights.hpp"
#include "estimate/learners/scaling.hpp"
#include "estimate/learners/training.hpp"
#include "model/roles.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// How much of its past each moment keeps, as in SOAP.
constexpr double kMeanKept = 0.9, kSquareKept = 0.95;
/// The batches over which their errors are averaged. Errors count in standardised units.
constexpr double kErrorBatches = 50;
/// A step is this many learning rates, times the root of the RMS error, so that its own noise falls
/// with that. At a constant rate, the error on Gymnasium's inverted pendulum is five times as
/// large.
constexpr double kStepOfRate = 3;
/// A higher learning rate counts as this one. From 0.3 on, a network would diverge.
constexpr double kHighestRate = 0.05;
/// The steps of a layer's weights add up in its outputs, so beyond this many inputs they shrink in
/// proportion (Yang and Hu, 2021). Without that, errors with layers of 256 are nine times as large.
constexpr double kUsualWidth = 64;
/// The origin is worth this many transitions.
constexpr double kOriginWorth = 200;
/// The weights decay by this many steps of the mean square error, over the root of all
/// transitions. So noise and scarce data hold a network back, and a good fit is let be.
constexpr double kDecayOfError = 30;
/// Huber's loss, at his threshold: an error counts for at most this many times the RMS of its
/// state's errors. Under the square loss rare impacts rule the fit, and errors on Gymnasium's
/// robots are a third larger.
constexpr double kLargestError = 1.345;
/// The running mean spans a batch for every so many transitions, and so many batches at most.
constexpr double kTransitionsForAveraged = 60, kMostAveraged = 32;

/// A last vector that is partly empty would cost as much as a full one.
int whole_vectors(int batch) {
  constexpr int kLanes = kLaneBlock;
  return batch < kLanes ? batch : batch / kLanes * kLanes;
}

class LayerAdam final : public Training {
 public:
  LayerAdam(const learner::Adam& options, const Learning& parts)
      : learning_rate_(std::min(options.learning_rate, kHighestRate)),
        rows_(whole_vectors(options.batch)),
        dynamics_(parts.dynamics),
        survey_(*parts.survey),
        layering_(survey_.layering()),
        weights_(layering_, dynamics_.model()),
        sweep_(layering_, rows_),
        given_(dynamics_.model().parameters()),
        gradient_(given_),
        z_(dynamics_.columns()),
        rate_(dynamics_.model().states()),
        errors_(Vector::Ones(rate_.size())),
        residuals_(rows_, rate_.size()),
        targets_(rows_, rate_.size()),
        others_(Matrix::Zero(std::ssize(layering_.others), kOtherColumns)),
        work_{room(), room(), room()} {
    for (const DenseLayer& dense : layering_.layers)
      moments_.emplace_back(dense.outputs(), dense.inputs() + 1);
    const Vector sizes = physical_sizes(dynamics_.model(), given_);
    for (Eigen::Index j = 0; j < others_.rows(); ++j) {
      const int i = layering_.others[j];
      others_(j, kSize) = sizes[i] > 0 ? sizes[i] : 1;
      others_(j, kLastGood) = given_[i];
    }
  }

  bool learn(const Context& context, VectorIn z, VectorIn rate) override {
    z_ = z;
    rate_ = rate;
    if (learning_rate_ == 0) return true;
    follow_edits();
    // Either this transition or the last step of the other parameters may have left the domain.
    const bool is_inside = survey_.predicts(z, rate);
    for (Eigen::Index j = 0; j < others_.rows(); ++j) {
      if (is_inside) {
        others_(j, kLastGood) = context.model.parameters()[layering_.others[j]];
      } else {
        weights_.move_other(j, others_(j, kLastGood), 1);
      }
    }
    if (!is_inside) weights_.show_means();
    return is_inside;
  }

  void conclude(const Context& context, MatrixIn /*features*/) override {
    if (learning_rate_ == 0) return;
    weights_.follow_units();
    if (survey_.is_even()) {
      descend();
    } else if (standing_ == kTrained || survey_.units().seen() >= kFirstVerdict) {
      const int rows = survey_.replay().draw(rows_, z_, rate_, context.generator);
      judge(rows);
      differentiate(rows);
    }
    follow_factors();
  }

  void remember(const Context& /*context*/, VectorIn /*z*/, VectorIn /*rate*/) override {
    follow_edits();
    standing_ = kTrained;
    has_gradient_ = 0;
    weights_.follow_units();
    follow_factors();
  }

  void serialize(Archive& archive) override {
    archive.integer(standing_, kUndecided, kTrained);
    archive.integer(has_gradient_, 0, 1);
    archive.numbers(given_);
    archive.numbers(errors_);
    archive.numbers(others_);
    archive.number(age_);
    require(age_ >= 0 && errors_.minCoeff() >= 0, "a count or an error of Adam's is negative");
    weights_.serialize(archive);
    for (EigenAdam& layer : moments_) layer.serialize(archive);
  }

 private:
  /// Of the given weights. They are judged to fit or not, or known to be trained.
  enum Standing : std::uint8_t { kUndecided, kUntrained, kFitting, kTrained };
  /// Parameters outside the layers take plain Adam steps, in units of their own size.
  enum OtherColumn : std::uint8_t { kSlope, kMean, kSquare, kSize, kLastGood, kOtherColumns };

  [[nodiscard]] Floats room() const {
    const int size = std::max(layering_.widest(), padded(rows_));
    return {size, size};
  }

  void follow_edits() {
    if (weights_.follow_edits() && standing_ == kUndecided) given_ = dynamics_.model().parameters();
  }

  void follow_factors() {
    if (const std::optional<int> f = survey_.rebuilt())
      moments_[*f / 2].follow(static_cast<EigenAdam::Side>(*f % 2), survey_.squares(*f), work_);
  }

  /// Each time that the run has doubled, asks whether the given weights fit. If so they are the
  /// origin, and otherwise they count as drawn. A few transitions can deceive either way, so a no
  /// may be taken back, and so may a yes if the weights prove worse than none.
  void judge(int rows) {
    const double seen = survey_.units().seen();
    const bool is_due = seen < kLastVerdict && std::has_single_bit(static_cast<unsigned>(seen) - 1);
    if (standing_ == kTrained || (standing_ != kUndecided && !is_due)) return;
    Vector& silent = gradient_ = given_;
    double largest = 0;
    for (const DenseLayer& dense : layering_.layers) {
      dense.for_each_parameter([&](int i) {
        largest = std::max(largest, std::abs(given_[i]));
        if (dense.last) silent[i] = 0;
      });
    }
    const Replay& batch = survey_.replay();
    const double left = share_left({dynamics_, batch.points().topRows(rows),
                                    batch.rates().topRows(rows), residuals_.topRows(rows)},
                                   given_, silent);
    const bool fits =
        largest > kLargestDrawnWeight || left < (standing_ == kFitting ? 1 : kFittingShare);
    if (fits && standing_ != kFitting) weights_.start_from(given_);
    if (!fits && standing_ != kUntrained) {
      survey_.units().forget_errors();
      weights_.take_as_drawn(given_);
    }
    standing_ = fits ? kFitting : kUntrained;
    weights_.show_means();
  }

  /// Replaces the batch's predictions with the slopes of the loss in them.
  void take_errors(int rows) {
    const Vector& weights = survey_.units().weights();
    for (Eigen::Index k = 0; k < errors_.size(); ++k) {
      auto errors = residuals_.col(k).head(rows).array();
      errors = weights[k] * (errors - survey_.replay().rates().col(k).head(rows).array());
      for (double& error : errors) error = bounded(error);
      const double square = std::min(errors.square().mean(), 1.0);
      errors_[k] += (square - errors_[k]) / std::min(age_, kErrorBatches);
      const double largest = kLargestError * std::sqrt(errors_[k]);
      errors = weights[k] / rows * errors.min(largest).max(-largest);
    }
  }

  const Vector& differentiate_by_sweep(int rows) {
    weights_.load(sweep_);
    sweep_.forward(survey_.replay().points().topRows(rows));
    for (int k = 0; k < errors_.size(); ++k) residuals_.col(k).head(rows) = sweep_.rates(k);
    take_errors(rows);
    sweep_.backward(residuals_.topRows(rows));
    for (int l = 0; l < std::ssize(moments_); ++l)
      moments_[l].take_gradient(sweep_.adjoints(l), sweep_.inputs(l), work_);
    return sweep_.gradient();
  }

  /// The engine takes a square loss, so it gets the targets at which that has the same slopes.
  const Vector& differentiate_by_engine(int rows) {
    const auto points = survey_.replay().points().topRows(rows);
    const Vector& weights = survey_.units().weights();
    auto targets = targets_.topRows(rows);
    weights_.show_latest();
    dynamics_.predict(points, targets);
    residuals_.topRows(rows) = targets;
    take_errors(rows);
    for (Eigen::Index k = 0; k < errors_.size(); ++k)
      targets.col(k) -= rows / (weights[k] * weights[k]) * residuals_.col(k).head(rows);
    if (!std::isfinite(dynamics_.loss_gradient(points, targets, gradient_, weights)))
      gradient_.setZero();
    weights_.show_means();
    for (std::size_t l = 0; l < moments_.size(); ++l) {
      layering_.layers[l].pull_back(gradient_.data(), 1, work_[0]);
      moments_[l].take_gradient(work_);
    }
    return gradient_;
  }

  void differentiate(int rows) {
    ++age_;
    has_gradient_ = 1;
    // The sweep knows f alone, and has stand-ins where the model could not be compiled.
    const bool can_sweep = dynamics_.integrator() == Integrator::euler &&
                           dynamics_.delay_line().count == 1 &&
                           dynamics_.model().engine() == Engine::compiled;
    const Vector& gradient =
        can_sweep ? differentiate_by_sweep(rows) : differentiate_by_engine(rows);
    for (Eigen::Index j = 0; j < others_.rows(); ++j) {
      const double slope = gradient[layering_.others[j]];
      others_(j, kSlope) = std::abs(slope) < 1e100 ? slope : 0;
    }
  }

  [[nodiscard]] kernel::Descent schedule() const {
    const double error = errors_.mean(), count = survey_.count();
    // The first few transitions span too little to overrule a network that fits.
    const double say = standing_ != kUntrained ? count / (count + kOriginWorth) : 1;
    const double rate = say * kStepOfRate * learning_rate_ * std::sqrt(std::sqrt(error));
    const double decay = rate * kDecayOfError * error / std::sqrt(count + kOriginWorth);
    const double averaged = std::min(1 + count / kTransitionsForAveraged, kMostAveraged);
    return {bounded(rate), bounded(std::min(decay, 1.0)), bounded(1 / averaged)};
  }

  void descend() {
    if (std::exchange(has_gradient_, 0) == 0) return;
    const auto share = [&](double kept) {
      return bounded((1 - kept) / (1 - std::pow(kept, age_)));
    };
    const kernel::Shares shares{share(kMeanKept), share(kSquareKept)};
    const kernel::Descent descent = schedule();
    for (int l = 0; l < std::ssize(moments_); ++l) {
      kernel::Descent own = descent;
      own.rate *= bounded(std::min(1.0, kUsualWidth / layering_.layers[l].inputs()));
      weights_.descend(l, own, moments_[l].step(shares, work_));
      // Nothing can be known of a feature that has never moved, so it has no effect when it does.
      for (const int i : layering_.layers[l].features) {
        if (survey_.units().is_idle(l, i)) weights_.silence(l, i);
      }
    }
    for (Eigen::Index j = 0; j < others_.rows(); ++j) {
      auto other = others_.row(j);
      other[kMean] += shares.mean * (other[kSlope] - other[kMean]);
      other[kSquare] += shares.square * (other[kSlope] * other[kSlope] - other[kSquare]);
      const double ratio = other[kMean] / std::sqrt(std::max(other[kSquare], 1e-200));
      const double value = weights_.other(j), size = std::max(other[kSize], std::abs(value));
      weights_.move_other(j, value - descent.rate * size * std::clamp(ratio, -1.0, 1.0),
                          descent.averaging);
    }
    weights_.show_means();
  }

  double learning_rate_;
  int rows_;
  Dynamics& dynamics_;
  LayerSurvey& survey_;
  const Layering& layering_;
  LayerWeights weights_;
  LayerSweep sweep_;
  int standing_ = kUndecided, has_gradient_ = 0;
  double age_ = 0;  ///< the batches so far
  Vector given_, gradient_, z_, rate_;
  Vector errors_;  ///< for each state, the batches' mean square
  Matrix residuals_, targets_, others_;
  std::vector<EigenAdam> moments_;
  EigenAdam::Work work_;
};

}  // namespace

std::unique_ptr<Training> make_layer_adam(const learner::Adam& options, const Learning& parts) {
  return std::make_unique<LayerAdam>(options, parts);
}

}  // namespace flexplore::detail
