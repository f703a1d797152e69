// Levenberg-Marquardt over a store of transitions, as a task that pauses and resumes.
//
// It minimises the squared residuals, each in units of its output's noise, plus a
// Gaussian prior around the initial weights. Noise and prior are estimated from the data, so the
// result does not depend on the plant's units. Work is counted in multiplications rather than time,
// so that runs repeat exactly.

#include <cmath>

#include "learners/store.hpp"
#include "learners/training.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr int kRowsAtOnce = 96;
constexpr double kLeastBudget = 4e6;  // multiplications in a step
constexpr int kMostTries = 5;

class GaussNewton final : public Training {
 public:
  GaussNewton(int capacity, const Model& model, GramInverse& information, const Options& explorer)
      : information_(information),
        regularization_(explorer.regularization),
        store_(capacity, model, explorer.forgetting),
        width_(model.feature_width()),
        chunk_(model.engine() == Engine::compiled ? std::max(1, kRowsAtOnce / width_) : 1),
        factors_(information.factors()),
        origin_(model.parameters()),
        trial_(origin_),
        descent_(Vector::Zero(origin_.size())),
        prior_(Vector::Ones(origin_.size())),
        sensitivity_(descent_),
        weights_(Vector::Ones(model.states())),
        residual_squares_(Vector::Zero(model.states())),
        rate_squares_(residual_squares_),
        features_(origin_.size(), chunk_ * width_),
        predicted_(std::max(chunk_, kRowsAtOnce), model.states()),
        point_(1, model.states() + model.inputs()),
        theta_(origin_) {
    int stride = 0;
    for (const Factor& factor : factors_) {
      normal_.emplace_back(factor.size());
      stride = std::max(stride, factor.stride());
      largest_block_ = std::max(largest_block_, factor.size());
      row_cost_ += 0.5 * factor.stride() * factor.stride();
    }
    rows_.resize(static_cast<std::size_t>(std::max(3, chunk_ * width_)) * stride);
    // A pass through the model, in multiplications. Autograd's cost is nearly all overhead.
    pass_cost_ = 500 + 20.0 * static_cast<double>(origin_.size());
    if (model.engine() == Engine::autograd) pass_cost_ += 2e5;
    budget_ = std::max(kLeastBudget, 100 * 0.5 * stride * stride);
  }

  bool learn(const Context& context, VectorIn z, VectorIn rate) override {
    point_ = z.transpose();
    context.model.predict(point_, predicted_.topRows(1));
    if (!predicted_.row(0).allFinite()) return false;
    store_.offer(z, rate);
    return true;
  }

  void conclude(const Context& context, MatrixIn /*features*/) override {
    double spent = 0;
    for (bool begun = false; spent < budget_;) {
      if (phase_ == kBegin && std::exchange(begun, true)) break;
      spent += phase_ == kBegin        ? begin(context)
               : phase_ == kAccumulate ? accumulate(context.model)
               : phase_ == kCatchUp    ? catch_up(context.model)
               : phase_ == kEvaluate   ? evaluate(context.model, budget_ - spent)
                                       : invert(context.model);
    }
  }

  void remember(const Context& context, VectorIn z, VectorIn rate) override {
    store_.offer(z, rate);
    store_.admit(context);
    late_ = 0;
    enter(kBegin);
  }

  void serialize(Archive& archive) override {
    store_.serialize(archive);
    archive.integer(phase_, kBegin, kEvaluate);
    archive.integer(tries_, 0, kMostTries);
    archive.integer(late_, 0, store_.waiting().size());
    archive.integer(block_, 0, static_cast<int>(factors_.size()) - 1);
    const bool inverting = phase_ == kRefresh || phase_ == kSolve;
    archive.integer(
        cursor_, 0,
        inverting ? factors_[block_].size() - 1 : std::max(0, store_.kept().size() - 1));
    require(phase_ == kBegin || store_.kept().size() > 0, "the store is empty");
    for (double* value : {&damping_, &loss_, &trial_loss_, &count_}) archive.number(*value);
    for (Vector* values : {&origin_, &trial_, &descent_, &prior_, &sensitivity_, &weights_,
                           &residual_squares_, &rate_squares_}) {
      archive.numbers(*values);
    }
    for (Triangle& normal : normal_) normal.serialize(archive);
    for (Factor& factor : factors_) factor.serialize(archive);
  }

 private:
  // Each phase does a little work and returns its cost.
  enum Phase : std::uint8_t { kBegin, kAccumulate, kRefresh, kCatchUp, kSolve, kEvaluate };

  void enter(Phase phase) {
    phase_ = phase;
    block_ = cursor_ = 0;
  }

  /// The noise of an output. Until the transitions outnumber the parameters (or 150), the whole
  /// signal counts as noise. Tame first fits lead a network into better minima.
  [[nodiscard]] double noise_variance(Index k) const {
    const double doubt = std::min(1.0, 1.5 * std::min(largest_block_, 150) / store_.offered());
    return residual_squares_[k] / count_ + std::pow(doubt, 4) * signal_variance(k);
  }
  [[nodiscard]] double signal_variance(Index k) const {
    return std::max(rate_squares_[k], residual_squares_[k]) / count_;
  }

  double begin(const Context& context) {
    const int admitted = store_.kept().full() ? store_.waiting().size() : 0;
    store_.admit(context);
    if (store_.kept().size() == 0) return 0;
    for (Index k = 0; k < weights_.size(); ++k) {
      const double variance =
          count_ > 0 ? noise_variance(k) : store_.kept().rates().col(k).squaredNorm();
      if (!regularization_ && variance > 1e-60) weights_[k] = 1 / std::sqrt(variance);
    }
    for (Triangle& normal : normal_) normal.clear();
    descent_.setZero();
    residual_squares_.setZero();
    rate_squares_.setZero();
    loss_ = count_ = 0;
    tries_ = 0;
    enter(kAccumulate);
    return pass_cost_ + 8.0 * admitted * width_ * (2 * row_cost_ + pass_cost_);
  }

  /// Adds a chunk of the store to the normal equations.
  double accumulate(const Model& model) {
    const Window& kept = store_.kept();
    const int count = std::min(chunk_, kept.size() - cursor_);
    const auto points = kept.points().middleRows(cursor_, count);
    model.predict(points, predicted_.topRows(count));
    model.features(points, features_.leftCols(count * width_));
    for (int i = 0; i < count; ++i) count_ += store_.relevance(cursor_ + i);

    for (const GramInverse::Block& block : information_.blocks()) {
      const Factor& factor = factors_[block.factor];
      int rows = 0;
      for (int i = 0; i < count; ++i) {
        const double relevance = store_.relevance(cursor_ + i);
        for (int c = 0; c < std::ssize(block.outputs); ++c) {
          const int k = block.outputs[c];
          const double rate = kept.rates()(cursor_ + i, k);
          const double error = rate - predicted_(i, k);
          const double residual = weights_[k] * error;
          const auto column = features_.col(i * width_ + c);
          if (!(std::abs(residual) < 1e100)) continue;
          loss_ += relevance * residual * residual;
          if (!GramInverse::can_take(column)) continue;
          residual_squares_[k] += relevance * error * error;
          rate_squares_[k] += relevance * rate * rate;
          Eigen::Map<Vector> row(rows_.data() + rows++ * factor.stride(), factor.size());
          GramInverse::gather(block, column.data(), std::sqrt(relevance) * weights_[k], row.data());
          descent_.segment(block.offset, factor.size()) += std::sqrt(relevance) * residual * row;
        }
      }
      normal_[block.factor].add_outer(rows_.data(), rows);
    }

    cursor_ += count;
    if (cursor_ == kept.size()) {
      choose_prior();
      loss_ += penalty(model.parameters());
      enter(kRefresh);
    }
    return count * width_ * (row_cost_ + pass_cost_);
  }

  /// A parameter's prior spread is one, or a tenth of what it would take for it alone to explain
  /// the rates, whichever is more.
  void choose_prior() {
    if (regularization_) {
      prior_.setConstant(*regularization_);
      return;
    }
    for (const GramInverse::Block& block : information_.blocks()) {
      double signal = 0;
      for (const int k : block.outputs) signal += weights_[k] * weights_[k] * signal_variance(k);
      if (!(signal > 0)) continue;
      for (int j = 0; j < std::ssize(block.parameters); ++j) {
        const int i = block.parameters[j];
        // A unit that saturates must not lose its prior, so the peak is remembered.
        sensitivity_[i] = std::max(0.99 * sensitivity_[i],
                                   normal_[block.factor].column(j)[j] / (count_ * signal));
        prior_[i] = 1 / (1 + 0.01 / std::max(sensitivity_[i], 1e-24));
      }
    }
  }

  [[nodiscard]] double penalty(VectorIn theta) const {
    return (prior_.array() * (theta - origin_).array().square()).sum();
  }

  /// Inverts one more column: of M for the explorer, then of the damped M for the step.
  double invert(Model& model) {
    const GramInverse::Block& block = information_.blocks()[block_];
    const double shift = prior_[block.parameters[cursor_]] * (phase_ == kSolve ? 1 + damping_ : 1);
    factors_[block_].invert_column(normal_[block_], shift, cursor_, rows_.data());
    double cost = 1000 + 4.0 * cursor_ * cursor_;
    if (++cursor_ < factors_[block_].size()) return cost;
    cursor_ = 0;
    if (++block_ < std::ssize(factors_)) return cost;
    if (phase_ == kSolve) {
      propose(model.parameters());
      return cost;
    }
    information_.replace(factors_, weights_, prior_);
    late_ = store_.waiting().size();
    enter(kCatchUp);
    return cost;
  }

  /// Adds to the new M a transition that came while it was being computed.
  double catch_up(const Model& model) {
    if (late_ == 0) {
      enter(kSolve);
      return 0;
    }
    const auto features = features_.leftCols(width_);
    model.features(store_.waiting().points().middleRows(--late_, 1), features);
    if (GramInverse::can_take(features)) information_.add(features);
    return width_ * (8 * row_cost_ + pass_cost_);
  }

  void propose(VectorIn theta) {
    trial_ = theta;
    for (const GramInverse::Block& block : information_.blocks()) {
      const Factor& factor = factors_[block.factor];
      double* step = rows_.data();
      std::fill_n(step, factor.stride(), 0);
      for (int j = 0; j < factor.size(); ++j) {
        const int i = block.parameters[j];
        step[j] = descent_[block.offset + j] - prior_[i] * (theta[i] - origin_[i]);
      }
      factor.solve(step, step + factor.stride());
      for (int j = 0; j < factor.size(); ++j) trial_[block.parameters[j]] += step[j];
    }
    if (trial_.squaredNorm() < 1e60) {
      trial_loss_ = penalty(trial_);
      enter(kEvaluate);
    } else {
      trial_ = theta;
      reject();
    }
  }

  /// Scores the trial on part of the store. The model keeps its weights until the trial has won.
  double evaluate(Model& model, double allowance) {
    const Window& kept = store_.kept();
    theta_ = model.parameters();
    bool hopeless = !try_parameters(model, trial_);
    double cost = 0;
    while (!hopeless && cursor_ < kept.size() && cost < allowance) {
      const int count = std::min(kRowsAtOnce, kept.size() - cursor_);
      model.predict(kept.points().middleRows(cursor_, count), predicted_.topRows(count));
      for (const GramInverse::Block& block : information_.blocks()) {
        for (const int k : block.outputs) {
          for (int i = 0; i < count; ++i) {
            const double residual = weights_[k] * (kept.rates()(cursor_ + i, k) - predicted_(i, k));
            trial_loss_ += store_.relevance(cursor_ + i) * residual * residual;
          }
        }
      }
      hopeless = !(trial_loss_ <= loss_);
      cursor_ += count;
      cost += pass_cost_ + count * (100 + 4.0 * static_cast<double>(theta_.size()));
    }
    if (!hopeless && cursor_ == kept.size()) {
      damping_ = std::max(damping_ / 3, 1e-2);
      enter(kBegin);
      return cost;
    }
    model.set_parameters(theta_);
    if (hopeless) reject();
    return cost;
  }

  void reject() {
    // At a minimum, rounding alone rejects the step. More damping would not help then.
    const bool converged = std::abs(trial_loss_ - loss_) <= 1e-10 * loss_;
    if (!converged) damping_ = std::min(damping_ * 4, 1e30);
    trial_loss_ = 0;
    enter(converged || ++tries_ >= kMostTries ? kBegin : kSolve);
  }

  GramInverse& information_;
  std::optional<double> regularization_;
  Store store_;
  int width_, chunk_, largest_block_ = 0;
  double row_cost_ = 0, pass_cost_ = 0, budget_ = 0;

  int phase_ = kBegin, block_ = 0, cursor_ = 0, tries_ = 0, late_ = 0;
  double damping_ = 1, loss_ = 0, trial_loss_ = 0, count_ = 0;
  std::vector<Triangle> normal_;  ///< J'J of each block
  std::vector<Factor> factors_;
  Vector origin_, trial_;
  Vector descent_;  ///< J' times the residuals, block after block
  Vector prior_, sensitivity_, weights_, residual_squares_, rate_squares_;

  Matrix features_, predicted_, point_;
  Vector theta_;
  Aligned rows_;
};

}  // namespace

std::unique_ptr<Training> make_training(const learner::GaussNewton& options, const Model& model,
                                        GramInverse& information, const Options& explorer) {
  require_between("capacity", options.capacity, 1, 1e8);
  require_memory(
      "gauss-newton",
      3 * information.bytes() + 8.0 * options.capacity * (2 * model.states() + model.inputs() + 1));
  return std::make_unique<GaussNewton>(options.capacity, model, information, explorer);
}

}  // namespace flexplore::detail
