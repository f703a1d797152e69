#include "explorer/timing_check.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "explorer/refit.hpp"
#include "support/angles.hpp"
#include "support/names.hpp"

namespace flexplore::detail {
namespace {

// One timing is clearly better than another if its squared residuals are smaller by this factor,
// and twice the log-likelihood ratio is above the next.
constexpr double kClearRatio = 1.2;
constexpr double kClearEvidence = 20;
/// In steps. A smaller change of the delay may only make up for the integrator.
constexpr double kLeastDelayChange = 0.2;
/// The adaptive integrator is held against itself at this tolerance.
constexpr double kTightTolerance = 1e-8;
/// A parameter that moves by less than this share of itself draws no warning.
constexpr double kNegligible = 1e-3;
constexpr int kLeastRows = 64;
constexpr int kEvaluationsInPass = 20000;
/// With fewer, a fit would be better just by bending to the noise.
constexpr int kRowsPerParameter = 10;
constexpr int kDelayRounds = 3;
constexpr int kNamedInWarning = 4;

/// The recent transitions, with the inputs for every delay near the one in use. Under a given delay
/// a transition keeps only its own, and the others are those of its neighbours.
Matrix with_all_inputs(const Exploration& run, const DelayLine& wide, Matrix& rates) {
  const Transitions& recent = run.recent;
  const int d = run.model.states();
  const int m = run.model.inputs();
  const int count = recent.size();
  const DelayLine& own = run.delayed.delay_line();
  Matrix rows(count, own.columns(d, m));
  rates.resize(count, d);
  for (int i = 0; i < count; ++i) {
    rows.row(i) = recent.points().row(recent.row_of(i));
    rates.row(i) = recent.rates().row(recent.row_of(i));
  }
  if (own.open) return rows;

  const auto continues = [&](int i) {
    const Vector change = run.options.dt * rates.row(i);
    Vector gap = (rows.row(i + 1) - rows.row(i)).head(d).transpose() - change;
    for (const int k : run.options.angles) gap[k] = wrapped(gap[k]);
    return gap.norm() <= 1e-9 * (change.norm() + rows.row(i).head(d).norm());
  };
  Matrix points(count, wide.columns(d, m));
  for (int first = 0, last = 0; first < count; first = ++last) {
    while (last + 1 < count && continues(last)) ++last;
    for (int i = first; i <= last; ++i) {
      points.row(i).head(d) = rows.row(i).head(d);
      for (int lag = wide.first; lag < wide.first + wide.count; ++lag) {
        const int source = std::clamp(i - (lag - own.first), first, last);
        const int older = std::clamp(source - (i - (lag - own.first)), 0, own.count - 1);
        points.row(i).segment(wide.column_of(lag, d, m), m) =
            rows.row(source).segment(d + older * m, m);
      }
      points(i, points.cols() - 1) = own.first + own.count + i - first;
    }
    // A shorter delay would need inputs from after the last of these transitions.
    const int unknown = std::min(own.first - wide.first, last - first + 1);
    points.col(points.cols() - 1).segment(last + 1 - unknown, unknown).setZero();
  }
  return points;
}

class TimingCheck {
 public:
  explicit TimingCheck(Exploration& run)
      : run_(run),
        theta_(run.model.parameters()),
        own_(run.delayed.delay_line().open ? run.delayed : run.delayed.with(around(run.delay()))),
        points_(with_all_inputs(run, own_.delay_line(), rates_)) {}
  TimingCheck(const TimingCheck&) = delete;
  TimingCheck& operator=(const TimingCheck&) = delete;
  ~TimingCheck() { run_.model.set_parameters(theta_); }

  void apply(Assessment& assessment) {
    const bool estimated = run_.delayed.delay_line().open;
    const double tolerance =
        own_.integrator() == Integrator::adaptive ? kTightTolerance : Dynamics::kTolerance;
    Dynamics accurate =
        Dynamics(run_.model, Integrator::adaptive, own_.dt(), tolerance).with(own_.delay_line());
    keep_affordable_rows(accurate);
    Dynamics sought = own_;
    DelaySearch search(sought, run_.recent.capacity());
    const double deviation = search.settle(sought, {points_, rates_});

    Refit own{}, best{};
    const auto compare_integrators = [&] {
      own = fit(own_, run_.delay());
      best = better_of(fit(accurate, run_.delay()), own);
    };
    const double delay = sought.delay_line().delay;
    bool other_delay = std::abs(delay - run_.delay()) >= kLeastDelayChange;
    if (other_delay) {
      keep_rows_for(std::max(run_.delay(), std::ceil(delay)));
      compare_integrators();
      best = better_of(best, better_of(fit_with_delay(accurate, delay, search),
                                       fit_with_delay(own_, delay, search)));
      other_delay = best.delay != own.delay;
    }
    if (!other_delay) {
      add_witnesses();
      keep_rows_for(run_.delay());
      compare_integrators();
    }
    if (own.misfit == HUGE_VAL) {
      assessment.warnings.emplace_back(
          "there are too few transitions to check the integrator and the delay against");
      return;
    }
    warn(own, best, widen(own, best, assessment), assessment);
    allow_for_misfit(own, assessment);
    if (estimated) allow_for_estimated_delay(own, deviation, assessment);
  }

 private:
  static DelayLine around(double delay) {
    const int lag = static_cast<int>(delay);
    return DelayLine::between(std::max(0, lag - kLongestSoughtDelay), lag + kLongestSoughtDelay,
                              delay);
  }

  /// A stiff model is checked on fewer transitions.
  void keep_affordable_rows(Dynamics& accurate) {
    Matrix rate(1, rates_.cols());
    run_.model.set_parameters(run_.first_theta);
    accurate.predict(points_.bottomRows(1), rate);
    run_.model.set_parameters(theta_);
    const Eigen::Index rows = std::min<Eigen::Index>(
        points_.rows(), std::max(kLeastRows, kEvaluationsInPass / accurate.effort()));
    points_ = points_.bottomRows(rows).eval();
    rates_ = rates_.bottomRows(rows).eval();
  }

  /// They hold the inputs for the delay in use, and no others. A plant that changes has none.
  void add_witnesses() {
    if (run_.options.forgetting < 1) return;
    const Transitions& kept = run_.witnesses.kept();
    const int d = run_.model.states();
    const int m = run_.model.inputs();
    const DelayLine& narrow = run_.delayed.delay_line();
    const DelayLine& wide = own_.delay_line();
    points_.conservativeResize(points_.rows() + kept.size(), Eigen::NoChange);
    rates_.conservativeResize(points_.rows(), Eigen::NoChange);
    rates_.bottomRows(kept.size()) = kept.rates();
    auto rows = points_.bottomRows(kept.size());
    rows.setConstant(narrow.depth());
    rows.leftCols(d) = kept.points().leftCols(d);
    const auto rest = kept.points().rightCols(narrow.columns(d, m) - d);
    rows.middleCols(wide.column_of(narrow.first, d, m), rest.cols()) = rest;
  }

  /// Every timing is judged on the same transitions.
  void keep_rows_for(double delay) {
    DelayLine delay_line = own_.delay_line();
    delay_line.delay = delay;
    Eigen::Index kept = 0;
    for (Eigen::Index i = 0; i < points_.rows(); ++i) {
      if (!delay_line.covers(points_.row(i))) continue;
      points_.row(kept) = points_.row(i);
      rates_.row(kept++) = rates_.row(i);
    }
    points_ = points_.topRows(kept).eval();
    rates_ = rates_.topRows(kept).eval();
  }

  [[nodiscard]] Refit fit(Dynamics dynamics, double delay) const {
    dynamics.set_delay(delay);
    if (points_.rows() < 2) return {dynamics.integrator(), delay, theta_, HUGE_VAL};
    return refit(dynamics, points_, rates_, {theta_, run_.first_theta});
  }

  Refit fit_with_delay(Dynamics dynamics, double delay, DelaySearch& search) {
    Refit result = fit(dynamics, delay);
    for (int round = 0; round < kDelayRounds && result.misfit < HUGE_VAL; ++round) {
      run_.model.set_parameters(result.theta);
      dynamics.set_delay(result.delay);
      // Better parameters may show that the delay lies in the next step.
      search.jump(dynamics, {points_, rates_}, 0, 0);
      search.refine(dynamics, {points_, rates_});
      result = refit(dynamics, points_, rates_, {result.theta});
    }
    return result;
  }

  /// The first, unless the second is clearly better. An integrator is not beaten for want of time.
  [[nodiscard]] Refit better_of(const Refit& presumed, const Refit& rival) const {
    const double gain = presumed.misfit - rival.misfit;
    const bool clear =
        gain > std::log(kClearRatio) && gain * static_cast<double>(points_.rows()) > kClearEvidence;
    const bool fair = presumed.finished || presumed.integrator == rival.integrator;
    return clear && fair ? rival : presumed;
  }

  /// Returns the parameters that have moved by more than their errors, as text.
  std::string widen(const Refit& own, const Refit& best, Assessment& assessment) const {
    std::string moved;
    int count = 0;
    for (int i = 0; i < theta_.size(); ++i) {
      ParameterEstimate& estimate = assessment.estimates[i];
      double shift = std::abs(best.theta[i] - own.theta[i]);
      const bool matters = shift > estimate.standard_error;
      // The bias depends on the data, and the learner has seen more than these.
      if (matters) shift = std::max(shift, std::abs(best.theta[i] - theta_[i]));
      estimate.standard_error = std::hypot(estimate.standard_error, shift);
      if (!matters || shift <= kNegligible * std::abs(theta_[i]) || ++count > kNamedInWarning)
        continue;
      moved += fmt::format("{}{} would be {:.4g}, not {:.4g}", moved.empty() ? "" : "; ",
                           estimate.name, best.theta[i], theta_[i]);
    }
    return count > kNamedInWarning ? fmt::format("{}; and {} more", moved, count - kNamedInWarning)
                                   : moved;
  }

  void warn(const Refit& own, const Refit& best, const std::string& moved,
            Assessment& assessment) const {
    if (moved.empty()) return;
    if (best.delay != own.delay) {
      assessment.warnings.push_back(fmt::format(
          "the input seems to act {:.3g} steps late, not {:.3g}: {}. The errors are widened to "
          "cover "
          "that; {}",
          best.delay, own.delay, moved,
          run_.delayed.delay_line().open ? "explore for longer"
                                         : "give --delay auto, or that number"));
    }
    if (best.integrator != own.integrator) {
      assessment.warnings.push_back(fmt::format(
          "{} steps move the parameters of a plant in continuous time: {}. The errors are widened "
          "to cover that; use --integrator adaptive",
          name_of(own.integrator), moved));
    }
  }

  /// The learner may be far from the best fit of what it has seen lately.
  void allow_for_misfit(const Refit& own, Assessment& assessment) const {
    if (run_.options.forgetting < 1 || points_.rows() < kRowsPerParameter * theta_.size()) return;
    const Refit current = score(own_, points_, rates_, theta_);
    const std::string moved = widen(current, better_of(current, own), assessment);
    if (moved.empty() || !assessment.warnings.empty()) return;
    assessment.warnings.push_back(fmt::format(
        "other values suit the latest transitions clearly better: {}. The errors are widened to "
        "cover that. The learner has not settled, or the plant differs from what it was before, "
        "or in the logs of a warm start",
        moved));
  }

  void allow_for_estimated_delay(const Refit& own, double deviation, Assessment& assessment) const {
    const double delay = run_.delay();
    if (!(deviation < 1)) {
      assessment.warnings.emplace_back(
          "the data do not show the delay yet; it takes an input that changes, and moves the "
          "plant");
    } else if (delay > kLongestSoughtDelay - 1) {
      assessment.warnings.push_back(fmt::format(
          "the delay may be longer than the {} steps that are sought; give it with --delay",
          kLongestSoughtDelay));
    }
    const double change = std::min(deviation, 1.0);
    const Refit moved =
        fit(own_, delay + change <= kLongestSoughtDelay ? delay + change : delay - change);
    for (int i = 0; i < theta_.size(); ++i) {
      double& error = assessment.estimates[i].standard_error;
      error = std::hypot(error, moved.theta[i] - own.theta[i]);
    }
  }

  Exploration& run_;
  Vector theta_;
  Dynamics own_;
  Matrix rates_, points_;
};

}  // namespace

void allow_for_timing(Exploration& run, Assessment& assessment) {
  const auto is_trusted = [](const ParameterEstimate& p) {
    return std::isfinite(p.standard_error);
  };
  if (std::ranges::any_of(assessment.estimates, is_trusted)) TimingCheck(run).apply(assessment);
}

}  // namespace flexplore::detail
