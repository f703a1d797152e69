#include "explorer/timing_check.hpp"

#include <fmt/core.h>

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
constexpr int kDelayRounds = 3;
constexpr int kNamedInWarning = 4;

/// The recent transitions, with the inputs for every delay near the one in use. Under a given delay
/// a transition keeps only its own, and the others are those of its neighbours.
Matrix with_all_inputs(const Exploration& run, const Pairing& wide, Matrix& rates) {
  const Transitions& recent = run.recent;
  const int d = run.model.states();
  const int m = run.model.inputs();
  const int count = recent.size();
  const Pairing& own = run.paired.pairing();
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
        own_(run.paired.pairing().open ? run.paired : run.paired.with(around(run.delay()))),
        points_(with_all_inputs(run, own_.pairing(), rates_)) {}
  TimingCheck(const TimingCheck&) = delete;
  TimingCheck& operator=(const TimingCheck&) = delete;
  ~TimingCheck() { run_.model.set_parameters(theta_); }

  void apply(Assessment& assessment) {
    const bool estimated = run_.paired.pairing().open;
    Dynamics sought = own_;
    DelaySearch search(sought, run_.recent.capacity());
    const double deviation = search.settle(sought, {points_, rates_});
    const bool other_delay = std::abs(sought.pairing().delay - run_.delay()) >= kLeastDelayChange;
    keep_rows_for(std::max(run_.delay(), other_delay ? std::ceil(sought.pairing().delay) : 0));

    const Dynamics accurate =
        Dynamics(run_.model, Integrator::adaptive, run_.options.dt, kTightTolerance)
            .with(own_.pairing());
    const Refit own = fit(own_, run_.delay());
    Refit best = better_of(fit(accurate, run_.delay()), own);
    if (other_delay) {
      const double delay = sought.pairing().delay;
      best = better_of(best, better_of(fit_with_delay(accurate, delay, search),
                                       fit_with_delay(own_, delay, search)));
    }
    if (own.misfit == HUGE_VAL) {
      assessment.warnings.emplace_back(
          "there are too few transitions to check the integrator and the delay against");
      return;
    }
    warn(own, best, widen(own, best, assessment), assessment);
    if (estimated) allow_for_estimated_delay(own, deviation, assessment);
  }

 private:
  static Pairing around(double delay) {
    const int lag = static_cast<int>(delay);
    return Pairing::between(std::max(0, lag - kLongestSoughtDelay), lag + kLongestSoughtDelay,
                            delay);
  }

  /// Every timing is judged on the same transitions.
  void keep_rows_for(double delay) {
    Pairing pairing = own_.pairing();
    pairing.delay = delay;
    std::vector<int> kept;
    for (int i = 0; i < points_.rows(); ++i) {
      if (pairing.covers(points_.row(i))) kept.push_back(i);
    }
    points_ = points_(kept, Eigen::all).eval();
    rates_ = rates_(kept, Eigen::all).eval();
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
      search.improve(dynamics, {points_, rates_}, 0, 0);
      result = refit(dynamics, points_, rates_, {result.theta});
    }
    return result;
  }

  /// The first, unless the second is clearly better.
  [[nodiscard]] Refit better_of(const Refit& presumed, const Refit& rival) const {
    const double gain = presumed.misfit - rival.misfit;
    const bool clear =
        gain > std::log(kClearRatio) && gain * static_cast<double>(points_.rows()) > kClearEvidence;
    return clear ? rival : presumed;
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
          run_.paired.pairing().open ? "explore for longer" : "give --delay auto, or that number"));
    }
    if (best.integrator != own.integrator) {
      assessment.warnings.push_back(fmt::format(
          "{} steps move the parameters of a plant in continuous time: {}. The errors are widened "
          "to cover that; use --integrator adaptive",
          name_of(own.integrator), moved));
    }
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
