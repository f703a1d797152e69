// The one-step errors of a store of transitions, as an objective that pauses and resumes.

#include <cmath>

#include "estimate/learners/scaling.hpp"
#include "estimate/learners/training.hpp"
#include "estimate/learners/weighting.hpp"
#include "estimate/learners/work_costs.hpp"
#include "estimate/solver.hpp"
#include "model/state.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kRowsAtOnce = 96;
constexpr double kLargestResidual = 1e100;
/// Of a step's budget, choosing what to drop from a full store leaves at least this for the rest.
constexpr double kLeastShareForFitting = 0.5;

/// The damping is a precision, in units of each parameter's stiffness.
constexpr Solver::Schedule kOnlineSchedule{
    .first = 1, .least = 1e-2, .most = 1e30, .fall = 3, .rise = 4, .tries = 5};
/// At a minimum, rounding alone rejects a step. More damping would not help then.
constexpr double kRounding = 1e-10;

/// Autograd takes Euler's features point by point, so a chunk would only make a step longer.
int points_at_once(const Dynamics& dynamics) {
  const bool batched =
      dynamics.model().engine() == Engine::compiled || dynamics.integrator() != Integrator::euler;
  return batched ? std::max(1, kRowsAtOnce / dynamics.feature_width()) : 1;
}

class GaussNewton final : public Training, Objective {
 public:
  GaussNewton(int capacity, const Learning& parts)
      : information_(parts.information),
        bounds_(parts.bounds),
        latest_(parts.dynamics),
        dynamics_(latest_),
        costs_(dynamics_, information_),
        store_(capacity, dynamics_, parts.options.forgetting),
        memory_(1 / (1 - parts.options.forgetting + 1e-300)),
        width_(dynamics_.feature_width()),
        chunk_(points_at_once(dynamics_)),
        weighting_(dynamics_, parts.options.regularization),
        trial_(dynamics_.model().parameters()),
        equations_(information_, weighting_.centring(), chunk_ * width_),
        features_(trial_.size(), chunk_ * width_),
        predicted_(kRowsAtOnce, dynamics_.model().states()),
        scratch_(trial_) {
    for (const Factor& factor : equations_.factors) {
      largest_block_ = std::max(largest_block_, factor.size());
    }
  }

  bool learn(const Context& /*context*/, VectorIn z, VectorIn rate) override {
    latest_.predict(as_row(z), predicted_.topRows(1));
    if (!predicted_.row(0).allFinite()) return false;
    store_.offer(z, rate);
    weighting_.scaling.see(z, rate);
    return true;
  }

  void conclude(const Context& context, MatrixIn /*features*/) override {
    const double budget = costs_.budget(std::min(static_cast<double>(context.step), memory_));
    const int weighed = store_.place_newest(context);
    double left = budget - std::min(costs_.weigh(weighed), (1 - kLeastShareForFitting) * budget);
    unused_ = &context;
    while (solver_.advance(*this, left) != Solver::Status::paused) enter(kBegin);
  }

  void remember(const Context& context, VectorIn z, VectorIn rate) override {
    store_.offer(z, rate);
    store_.admit(context);
    weighting_.scaling.see(z, rate);
    weighting_.scaling.trust();
    late_ = 0;
    enter(kBegin);
    solver_.phase = Solver::kLinearize;
  }

  void serialize(Archive& archive) override {
    store_.serialize(archive);
    archive.integer(phase_, kBegin, kEvaluate);
    solver_.phase = std::max(phase_ - kCatchUp, 0);
    archive.integer(solver_.tries, 0, kOnlineSchedule.tries);
    archive.integer(late_, 0, store_.waiting().size());
    archive.integer(block_, 0, static_cast<int>(equations_.factors.size()) - 1);
    const bool inverting = phase_ == kRefresh || phase_ == kSolve;
    archive.integer(
        cursor_, 0,
        inverting ? equations_.factors[block_].size() - 1 : std::max(0, store_.kept().size() - 1));
    require(phase_ == kBegin || store_.kept().size() > 0, "the store is empty");
    Weighting& w = weighting_;
    for (double* value : {&solver_.damping, &loss_, &trial_loss_, &w.count}) archive.number(*value);
    for (Vector* values : {&w.origin, &trial_, &equations_.descent, &w.prior, &w.sensitivity,
                           &w.weights, &w.residual_squares, &w.rate_squares}) {
      archive.numbers(*values);
    }
    for (Triangle& product : equations_.products) product.serialize(archive);
    for (Factor& factor : equations_.factors) factor.serialize(archive);
    dynamics_.serialize(archive);
    if (archive.version() < 2) return w.scaling.trust();
    w.scaling.serialize(archive);
    for (GramInverse::Block& block : equations_.blocks) block.centre_as(w.centring());
  }

 private:
  // Each phase does a little work and returns its cost.
  enum Phase : std::uint8_t { kBegin, kAccumulate, kRefresh, kCatchUp, kSolve, kEvaluate };

  void enter(Phase phase) {
    phase_ = phase;
    block_ = cursor_ = 0;
  }

  /// A control step begins at most one iteration.
  bool linearize(double& budget) override {
    while (budget > 0 && phase_ != kSolve) {
      if (phase_ == kBegin && unused_ == nullptr) return false;
      budget -= phase_ == kBegin        ? begin(*std::exchange(unused_, nullptr))
                : phase_ == kAccumulate ? accumulate()
                : phase_ == kRefresh    ? invert(0)
                                        : catch_up();
    }
    return phase_ == kSolve;
  }

  double begin(const Context& context) {
    dynamics_.set_delay(latest_.delay_line().delay);
    const int admitted = store_.waiting().size();
    store_.admit(context);
    if (store_.kept().size() == 0) return 0;
    if (weighting_.follow_units(store_)) solver_.damping = kOnlineSchedule.first;
    weighting_.begin_pass(store_, largest_block_);
    equations_.clear(weighting_.centring());
    loss_ = 0;
    enter(kAccumulate);
    return costs_.predict(admitted);
  }

  /// Adds a chunk of the store to the normal equations.
  double accumulate() {
    const Transitions& kept = store_.kept();
    const int count = std::min(chunk_, kept.size() - cursor_);
    const auto points = kept.points().middleRows(cursor_, count);
    dynamics_.predict(points, predicted_.topRows(count));
    dynamics_.features(points, features_.leftCols(count * width_));
    for (int i = 0; i < count; ++i) weighting_.count += store_.relevance(cursor_ + i);

    for (const GramInverse::Block& block : equations_.blocks) {
      for (int i = 0; i < count; ++i) {
        const double relevance = store_.relevance(cursor_ + i);
        for (int c = 0; c < std::ssize(block.outputs); ++c) {
          const int k = block.outputs[c];
          const double rate = kept.rates()(cursor_ + i, k);
          const double error = rate - predicted_(i, k);
          const double residual = weighting_.weights[k] * error;
          const auto column = features_.col(i * width_ + c);
          if (!(std::abs(residual) < kLargestResidual)) continue;
          loss_ += relevance * residual * residual;
          if (!GramInverse::can_take(column)) continue;
          weighting_.add_residual(k, relevance, error, rate);
          const double root = std::sqrt(relevance);
          equations_.add_row(block, column.data(), root * weighting_.weights[k], root * residual);
        }
      }
      equations_.flush(block);
    }

    cursor_ += count;
    if (cursor_ == kept.size()) {
      weighting_.end_pass(equations_, store_.offered());
      loss_ += weighting_.penalty(dynamics_.model().parameters());
      enter(kRefresh);
    }
    return costs_.accumulate(count);
  }

  /// Inverts one more column: of M for the explorer, then of the damped M for the step.
  double invert(double damping) {
    const int i = information_.blocks()[block_].parameters[cursor_];
    const double shift = damping > 0 ? damping * weighting_.stiffness(i) : 0;
    equations_.invert_column(block_, weighting_.prior[i] + shift, cursor_);
    const double cost = WorkCosts::invert(cursor_);
    if (++cursor_ < equations_.factors[block_].size()) return cost;
    cursor_ = 0;
    if (++block_ < std::ssize(equations_.factors)) return cost;
    if (phase_ == kSolve) {
      enter(kEvaluate);
      return cost;
    }
    information_.replace(equations_.factors, weighting_.weights, weighting_.prior,
                         weighting_.centring());
    late_ = store_.waiting().size();
    enter(kCatchUp);
    return cost;
  }

  /// Adds to the new M a transition that came while it was being computed.
  double catch_up() {
    if (late_ == 0) {
      enter(kSolve);
      return 0;
    }
    const auto features = features_.leftCols(width_);
    dynamics_.features(store_.waiting().points().middleRows(--late_, 1), features);
    if (GramInverse::can_take(features)) information_.add(features);
    return costs_.update();
  }

  Verdict propose(double damping, double& budget) override {
    while (budget > 0 && phase_ == kSolve) budget -= invert(damping);
    if (phase_ == kSolve) return Verdict::paused;
    const Vector& theta = dynamics_.model().parameters();
    trial_.setZero();
    scratch_ = weighting_.prior.cwiseProduct(weighting_.deviation(theta));
    equations_.add_step(scratch_, trial_);
    weighting_.centring().to_raw(trial_);
    trial_ += theta;
    bounds_.project(trial_, information_);
    if (!can_be_parameters(trial_)) {
      trial_ = theta;
      return reject();
    }
    trial_loss_ = weighting_.penalty(trial_);
    return Verdict::good;
  }

  /// Scores the trial on part of the store. The model keeps its weights until the trial has won.
  Verdict evaluate(double& budget) override {
    Model model = dynamics_.model();
    const Transitions& kept = store_.kept();
    scratch_ = model.parameters();
    bool hopeless = !try_parameters(model, trial_);
    while (!hopeless && cursor_ < kept.size() && budget > 0) {
      const int count = std::min(kRowsAtOnce, kept.size() - cursor_);
      dynamics_.predict(kept.points().middleRows(cursor_, count), predicted_.topRows(count));
      for (const GramInverse::Block& block : information_.blocks()) {
        for (const int k : block.outputs) {
          for (int i = 0; i < count; ++i) {
            const double residual =
                weighting_.weights[k] * (kept.rates()(cursor_ + i, k) - predicted_(i, k));
            trial_loss_ += store_.relevance(cursor_ + i) * residual * residual;
          }
        }
      }
      hopeless = !(trial_loss_ <= loss_);
      cursor_ += count;
      budget -= costs_.predict(count);
    }
    if (!hopeless && cursor_ == kept.size()) return Verdict::good;
    model.set_parameters(scratch_);
    return hopeless ? reject() : Verdict::paused;
  }

  Verdict reject() {
    enter(kSolve);
    const double change = std::exchange(trial_loss_, 0) - loss_;
    return std::abs(change) <= kRounding * loss_ ? Verdict::converged : Verdict::bad;
  }

  GramInverse& information_;
  ParameterBounds& bounds_;
  Dynamics& latest_;
  Dynamics dynamics_;  ///< keeps its delay throughout an iteration
  WorkCosts costs_;
  Store store_;
  double memory_;  ///< in transitions
  int width_, chunk_, largest_block_ = 0;

  Solver solver_{kOnlineSchedule};
  const Context* unused_ = nullptr;  ///< this step's, until an iteration has begun with it
  int phase_ = kBegin, block_ = 0, cursor_ = 0, late_ = 0;
  double loss_ = 0, trial_loss_ = 0;
  Weighting weighting_;
  Vector trial_;
  NormalEquations equations_;

  Matrix features_, predicted_;
  Vector scratch_;
};

}  // namespace

std::unique_ptr<Training> make_training(const learner::GaussNewton& options,
                                        const Learning& parts) {
  const double row = parts.dynamics.model().states() + parts.dynamics.columns() + 1;
  require_memory("gauss-newton", 3 * parts.information.bytes() + 8.0 * options.capacity * row);
  return std::make_unique<GaussNewton>(options.capacity, parts);
}

}  // namespace flexplore::detail
