#include "explorer/goal.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>

#include "estimate/online_filter.hpp"
#include "explorer/exploration.hpp"
#include "model/parameter_names.hpp"
#include "model/roles.hpp"
#include "plan/policies/forecast.hpp"
#include "support/intervals.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// An ordinary error falls with the root of the steps. One that falls five times slower has
/// stalled.
constexpr double kStalledDecay = 0.1;
/// So many samples give a mean square to within a tenth of its root, at 95%.
constexpr double kFewestScored = 200;
/// The share of the run over which a network's error is taken, at least.
constexpr double kScoredShare = 0.125;
constexpr double kMostStepsLeft = 1e15;

std::int64_t steps_until(double growth, std::int64_t steps) {
  const double left = std::ceil((growth - 1) * static_cast<double>(steps));
  return static_cast<std::int64_t>(std::fmax(std::fmin(left, kMostStepsLeft), 1));
}

/// For physical parameters. An assessment takes too long for a step. So the filter's passes carry a
/// screen, and the errors are widened by what its leads would move, to first order.
class Intervals final : public Goal {
 public:
  Intervals(Exploration& run, OnlineFilter& filter, std::vector<int> aims)
      : Goal(run.options.until.value()),
        run_(run),
        filter_(filter),
        aims_(std::move(aims)),
        screen_(filter.plant(), filter.plant(), filter.prior(), OnlineFilter::kFilteredInStep),
        parts_(Matrix::Zero(run.model.parameter_count(), kParts)),
        column_(parts_.rows()) {
    filter.watch(screen_, [this] { take_pass(); });
  }

  [[nodiscard]] Outlook outlook() const override {
    if (passes_ < kFewestPasses) return {};
    const Vector& theta = run_.model.parameters();
    const auto shift = [&](int i) {
      return std::hypot(parts_(i, kFlaw), parts_(i, kEuler), bias(i));
    };
    const auto needed = [&](int i) {
      return std::pow(parts_(i, kChance), 2) / (std::pow(allowed(i), 2) - std::pow(shift(i), 2));
    };
    for (const int i : aims_) {
      const double chance = kNormal95 * parts_(i, kChance);
      if (std::abs(theta[i]) >= chance || chance >= until_ * filter_.prior().deviations[i])
        continue;
      return {
          {},
          fmt::format(
              "{} cannot be told from zero, so no share of it can be met; name the others with {}",
              run_.model.parameter_name(i), option("focus"))};
    }
    const int moved =
        std::ranges::max(aims_, {}, [&](int i) { return shift(i) / std::abs(theta[i]); });
    const int widest = std::ranges::max(aims_, {}, needed);
    const double memory = 1 / (1 - run_.options.forgetting);
    const int unsure =
        std::ranges::max(aims_, {}, [&](int i) { return parts_(i, kChance) / allowed(i); });
    if (static_cast<double>(run_.steps) > kFilledMemory * memory &&
        parts_(unsure, kChance) > allowed(unsure)) {
      return {{},
              fmt::format("the run forgets too fast to know {} so well; raise {}",
                          run_.model.parameter_name(unsure), option("forgetting"))};
    }
    if (shift(moved) >= allowed(moved)) return {{}, cause_of_shift(moved)};
    if (has_stalled(run_.steps)) {
      return {{},
              fmt::format("the error of {} has stopped falling; see the warnings of the estimates, "
                          "or name the others with {}",
                          run_.model.parameter_name(widest), option("focus"))};
    }
    if (!std::isfinite(needed(widest))) return {};
    // An error falls with the root of the steps, or faster where nothing disturbs the plant.
    const double power = std::clamp(decay(run_.steps).value_or(0), 0.5, 1.0);
    return {steps_until(std::pow(needed(widest), 0.5 / power), run_.steps)};
  }

  [[nodiscard]] std::string shape() const override { return "intervals"; }

  void serialize(Archive& archive) override {
    Goal::serialize(archive);
    screen_.serialize(archive);
    serialize_unbounded(archive, parts_);
    archive.number(inflation_);
    archive.integer(passes_, 0, kFewestPasses);
    archive.integer(clearest_, 0, static_cast<int>(screen_.leads().size()) - 1);
  }

 private:
  /// The parameter after the last three passes, the oldest first. The screen's error for one
  /// sample. And from kChance on, what makes up the widened error.
  enum Part : std::uint8_t { kEarlier, kScreened = 3, kChance, kFlaw, kEuler, kLearner, kParts };
  static constexpr int kFewestPasses = kScreened - kEarlier;
  /// After so many times its memory, a run has 95% of all that it will ever know.
  static constexpr double kFilledMemory = 3;
  /// A lead with this share of the clearest one's evidence may be the true one.
  static constexpr double kRivalShare = 0.5;

  [[nodiscard]] double allowed(int i) const {
    return until_ * std::abs(run_.model.parameters()[i]) / kNormal95;
  }

  void take_pass() {
    if (!screen_.has_begun()) return;
    screen_.judge();
    passes_ = std::min(passes_ + 1, kFewestPasses);
    const double misfit = screen_.whiteness().inflation;
    inflation_ = misfit * filter_.noise_doubt();
    const std::vector<Screen::Lead>& leads = screen_.leads();
    clearest_ = static_cast<int>(std::ranges::max_element(leads, {}, &Screen::Lead::evidence) -
                                 leads.begin());
    const double least = std::max(kFindingEvidence, kRivalShare * leads[clearest_].evidence);
    parts_.col(kFlaw).setZero();
    for (const Screen::Lead& lead : leads) {
      if (lead.evidence <= least) continue;
      parts_.col(kFlaw) = parts_.col(kFlaw).array().max(
          (lead.shift.array().square() + lead.doubt.array().square()).sqrt());
    }
    parts_.col(kEuler) = screen_.euler_shift().cwiseAbs();
    // The leads would imitate Euler's error too.
    parts_.col(kFlaw) = (parts_.col(kFlaw) - parts_.col(kEuler)).cwiseMax(0);
    // Between passes the live filter learns at values that it later gives up, and under its prior
    // a network can stand in for less. So the pass's own errors count too, if it has all the
    // samples.
    const bool counts = filter_.has_only_record() || has_weights(run_.model);
    parts_.col(kScreened) = screen_.errors() * (counts ? std::sqrt(screen_.samples()) : 0);
    for (int k = kEarlier; k + 1 < kScreened; ++k) parts_.col(k) = parts_.col(k + 1);
    parts_.col(kScreened - 1) = filter_.belief().at.theta + filter_.belief().step;
  }

  /// One variance in each step, since they change slowly.
  double measure() override {
    if (passes_ < kFewestPasses) {
      parts_.col(kChance).setConstant(HUGE_VAL);
      return HUGE_VAL;
    }
    const int next = aims_[run_.steps % std::ssize(aims_)];
    GramInverse& information = filter_.information();
    column_ = Vector::Unit(column_.size(), next);
    information.solve(column_);
    const double precision = std::max(1 / column_[next] - information.prior()[next], 0.0);
    parts_(next, kChance) =
        std::sqrt(inflation_ * std::max(1 / precision, std::pow(parts_(next, kScreened), 2) /
                                                           static_cast<double>(run_.steps)));
    const Vector& theta = run_.model.parameters();
    parts_.col(kLearner) = (filter_.belief().at.theta + filter_.belief().step - theta).cwiseAbs();
    double widest = 0;
    for (const int i : aims_) {
      // Errors are only right about a settled fit. By chance, one moves by 0.7 of them in two
      // passes.
      const double moved = std::abs(filter_.belief().at.theta[i] - parts_(i, kEarlier));
      const double interval = kNormal95 * parts_.row(i).tail<kParts - kChance>().norm();
      const double share = std::max(interval, moved) / std::abs(theta[i]);
      widest = std::isnan(share) ? HUGE_VAL : std::max(widest, share);
    }
    return widest;
  }

  /// The learner's distance from the filter, unless that is within chance and may yet go away.
  [[nodiscard]] double bias(int i) const {
    return parts_(i, kLearner) > kNormal95 * parts_(i, kChance) ? parts_(i, kLearner) : 0;
  }

  [[nodiscard]] std::string cause_of_shift(int i) const {
    const double largest = std::max({parts_(i, kFlaw), parts_(i, kEuler), bias(i)});
    const std::string moves = fmt::format("{} by {:.3g}%", run_.model.parameter_name(i),
                                          100 * largest / std::abs(run_.model.parameters()[i]));
    if (largest == parts_(i, kEuler))
      return fmt::format("Euler steps move {}; use {}", moves, option("integrator", "adaptive"));
    if (largest == bias(i)) {
      return fmt::format(
          "the learner has not settled or is biased by noise, which moves {}; use {}, without "
          "smoothing or regularization",
          moves, option("learner", "gauss-newton"));
    }
    const Term& term = screen_.leads()[clearest_].term;
    return fmt::format(
        "the model lacks a term that moves {}, perhaps {} in {}. It must take in the findings of "
        "the "
        "estimates first",
        moves, term.entry().called,
        place_of(term, run_.model, Names::numbered(run_.model, run_.estimator->sensors().size())));
  }

  Exploration& run_;
  OnlineFilter& filter_;
  std::vector<int> aims_;
  Screen screen_;
  Matrix parts_;  ///< a row for each parameter
  Vector column_;
  double inflation_ = 1;
  int passes_ = 0, clearest_ = 0;
};

/// For a network: the error on each transition before it is learned, which is Dawid's prequential
/// error. It is taken over the last whole block of steps and the present one.
class Predictions final : public Goal {
 public:
  explicit Predictions(Exploration& run)
      : Goal(run.options.until.value()),
        run_(run),
        sums_(Matrix::Zero(run.estimator->sensors().size(), kSums)) {}

  void note_prediction(int output, double error, double value) override {
    if (!(std::abs(error) + std::abs(value) < 1e100)) return;
    auto sums = sums_.row(output);
    const double away = value - sums[kMean];
    sums[kMean] += away / ++sums[kCount];
    sums[kSquares] += away * (value - sums[kMean]);
    sums[kErrors] += error * error;
    if (++sums[kScored] < std::max(kFewestScored, kScoredShare * sums[kCount])) return;
    sums[kLastErrors] = std::exchange(sums[kErrors], 0);
    sums[kLastScored] = std::exchange(sums[kScored], 0);
  }

  [[nodiscard]] Outlook outlook() const override {
    const std::optional<double> power = decay(run_.steps);
    if (!power) return {};
    if (*power >= kStalledDecay)
      return {steps_until(std::pow(share_ / until_, 1 / *power), run_.steps)};
    if (!has_stalled(run_.steps)) return {};
    return {{},
            fmt::format("the error on new transitions has stopped falling, at {:.2g} of the rates' "
                        "spread. Noise in the readings, or too small a network, sets such a floor",
                        share_)};
  }

  [[nodiscard]] std::string shape() const override { return "predictions"; }

  void serialize(Archive& archive) override {
    Goal::serialize(archive);
    archive.numbers(sums_);
  }

 private:
  enum Sum : std::uint8_t {
    kCount,
    kMean,
    kSquares,
    kErrors,
    kScored,
    kLastErrors,
    kLastScored,
    kSums
  };

  /// A rate that never varies has no spread to be held against.
  double measure() override {
    double worst = -1;
    for (const auto& sums : sums_.rowwise()) {
      if (!(sums[kLastScored] > 0)) return HUGE_VAL;
      if (!(sums[kSquares] > 1e-20 * sums[kCount] * sums[kMean] * sums[kMean])) continue;
      const double error =
          (sums[kErrors] + sums[kLastErrors]) / (sums[kScored] + sums[kLastScored]);
      worst = std::max(worst, error * sums[kCount] / sums[kSquares]);
    }
    return worst < 0 ? HUGE_VAL : std::sqrt(worst);
  }

  Exploration& run_;
  Matrix sums_;  ///< a row for each output
};

}  // namespace

bool Goal::is_met(std::int64_t step) {
  share_ = measure();
  if (std::has_single_bit(static_cast<std::uint64_t>(step)))
    marks_ = {marks_[2], marks_[3], static_cast<double>(step), std::fmin(share_, 1e100)};
  return share_ <= until_;
}

std::optional<double> Goal::decay(std::int64_t step) const {
  const double then = marks_[0], share = marks_[1];
  if (then == 0) return std::nullopt;
  // What was not known then, and is not now, has not fallen.
  if (share >= 1e100) return std::isfinite(share_) ? std::nullopt : std::optional(0.0);
  return std::log(share / share_) / std::log(static_cast<double>(step) / then);
}

bool Goal::has_stalled(std::int64_t step) const {
  return marks_[0] >= kFewestScored && decay(step).value_or(1) < kStalledDecay;
}

void Goal::serialize(Archive& archive) {
  serialize_unbounded(archive, Eigen::Map<Matrix>(&share_, 1, 1));
  for (double& mark : marks_) archive.number(mark);
}

std::unique_ptr<Goal> make_goal(Exploration& run) {
  if (!run.options.until) return nullptr;
  const Model& model = run.model;
  if (is_network(model)) return std::make_unique<Predictions>(run);
  OnlineFilter* const filter = run.estimator->filter();
  require(
      filter != nullptr && model.parameter_count() <= kMostFiltered && run.information.is_exact(),
      "{} follows the errors of at most {} parameters, within {}, and the model has {}. To go "
      "by its predictions instead, name all its tensors with {}",
      option("until"), kMostFiltered, option("exact_limit"), model.parameter_count(),
      option("weights"));
  std::vector<int> aims = parameters_named(model, "focus", run.options.focus);
  for (int i = 0; i < model.parameter_count() && run.options.focus.empty(); ++i) {
    if (model.role(i) == Role::physical) aims.push_back(i);
  }
  std::erase_if(aims, [&](int i) { return std::ranges::count(filter->prior().held, i) > 0; });
  require(!aims.empty(), "{} needs a physical parameter that is learned", option("until"));
  return std::make_unique<Intervals>(run, *filter, std::move(aims));
}

}  // namespace flexplore::detail

namespace flexplore {

Outlook Explorer::outlook() const {
  const detail::Exploration& run = *state_->run;
  if (!run.goal) return {};
  if (last_step().done) return {0};
  if (const std::string_view stalled = run.progress->warning(); !stalled.empty())
    return {{}, std::string(stalled)};
  return run.goal->outlook();
}

}  // namespace flexplore
