#include "estimate/comparison.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/evidence.hpp"
#include "estimate/prediction_errors.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

constexpr int kScannedSamples = 400;
/// Such an error in each step is a thousandth of a state's change, if that takes 100 steps.
constexpr double kExactSpreads = 1e-5;

/// Fits hypotheses to the same samples, each from one that has been fitted already.
class Contest {
 public:
  Contest(Experiment experiment, const Rivals& rivals)
      : experiment_(std::move(experiment)), rivals_(rivals) {
    experiment_.tolerance = kCoarseTolerance;
  }

  /// Under another integrator.
  [[nodiscard]] Fit fit(Integrator integrator, const Fit& from) const {
    return fit_in(experiment_.under(integrator), from, from.at);
  }

  /// With any delay, from the best of a scan.
  [[nodiscard]] Fit seek_delay(const Fit& from) const {
    const Experiment open = opened(from.integrator);
    Experiment part = open.thinned(std::min(kScannedSamples, open.samples.size() / 2));
    const DelayLine& delay_line = open.dynamics.delay_line();
    // A disturbance of the speeds alone looks just like a whole step of delay, and would make every
    // whole step a minimum. So all states get the same.
    Hypothesis tried = from.at;
    const Vector squares = tried.spread.cwiseAbs2();
    tried.disturbances() = tried.disturbances().cwiseQuotient(squares).maxCoeff() * squares;
    Hypothesis best = tried;
    double least = part.cost_of(best);
    // The tries are about two thirds of the delay's root apart.
    for (int turn = 0; turn < 3 * std::sqrt(delay_line.count); ++turn) {
      tried.delay = rival_delay(delay_line, turn);
      if (const double cost = part.cost_of(tried); cost < least) {
        least = cost;
        best = tried;
      }
    }
    return fit_in(open, from, best);
  }

  /// Euler's error is like half a step of delay.
  [[nodiscard]] Fit step_late(const Fit& late) const {
    Hypothesis start = late.at;
    start.delay = std::max(start.delay - 0.5, 0.0);
    return fit_in(opened(Integrator::euler), late, start);
  }

  /// Whether its steps differ from the adaptive integrator's by next to nothing.
  [[nodiscard]] bool is_exact(const Fit& fit) const {
    const Matrix own = experiment_.under(fit.integrator).step_errors(fit.at);
    const Matrix exact = experiment_.under(Integrator::adaptive).step_errors(fit.at);
    const Vector apart = (own - exact).cwiseAbs2().colwise().mean().cwiseSqrt();
    return (apart.array() < kExactSpreads * fit.at.spread.array()).all();
  }

  [[nodiscard]] bool may_be_late() const {
    return !experiment_.dynamics.delay_line().open && experiment_.dynamics.model().inputs() > 0;
  }

 private:
  [[nodiscard]] Experiment opened(Integrator integrator) const {
    return experiment_.under(integrator)
        .with_delays(experiment_.dynamics.delay_line().delay, rivals_.delay_range);
  }

  /// The rival's filter starts with a disturbance as large as its steps differ, or else it would
  /// take every reading for wild.
  [[nodiscard]] Fit fit_in(const Experiment& experiment, const Fit& from, Hypothesis start) const {
    const Matrix before = experiment_.under(from.integrator).step_errors(from.at);
    const auto from_theta = [&](const Vector& theta) {
      Experiment rival = experiment;
      Hypothesis first = start;
      first.theta = theta;
      const Vector apart = (rival.step_errors(first) - before).cwiseAbs2().colwise().mean();
      first.disturbances() =
          first.disturbances().cwiseMax(apart.cwiseMin(first.spread.cwiseAbs2()));
      return rival.fit(first);
    };
    Fit result = from_theta(start.theta);
    const bool is_presumed = is_reference(result.integrator) && !result.delay_error;
    const bool is_sound = result.converged && (result.whiteness.is_white || !is_presumed);
    if (is_sound || has_weights(experiment.dynamics.model())) return result;
    Fit again = from_theta(rivals_.first_theta);
    return beats(again, result) ? again : result;
  }

  Experiment experiment_;
  const Rivals& rivals_;
};

int affordable_samples(const Experiment& experiment, const Fit& fitted, const Rivals& rivals) {
  const Model& model = experiment.dynamics.model();
  Experiment probe = experiment.thinned(kFewestQuickSamples);
  int effort = 1;
  for (const Vector& theta : {fitted.at.theta, rivals.first_theta}) {
    if (!is_network(model)) probe = probe.under(reference_for(fitted.integrator));
    Hypothesis hypothesis = fitted.at;
    hypothesis.theta = theta;
    probe.step_errors(hypothesis);
    effort = std::max(effort, probe.dynamics.effort());
  }
  return experiment.quick_samples(effort);
}

}  // namespace

bool beats(const Fit& rival, const Fit& presumed) {
  return rival.cost < presumed.cost - kEvidence * rival.whiteness.inflation;
}

Comparison compare(const Experiment& experiment, const Fit& fitted, const Rivals& rivals) {
  const int count = affordable_samples(experiment, fitted, rivals);
  Experiment part = experiment.thinned(count);
  const Fit own = part.samples.size() < experiment.samples.size() ? part.fit(fitted.at) : fitted;
  const Contest contest(std::move(part), rivals);
  const bool network = is_network(experiment.dynamics.model());
  const auto under = [&](Integrator integrator) {
    return integrator == own.integrator || network ? own : contest.fit(integrator, own);
  };

  Fit prompt = under(reference_for(own.integrator));
  const Fit late = contest.may_be_late() ? contest.seek_delay(prompt) : prompt;
  if (late.cost < prompt.cost - kEvidence / 2) {
    // It may only have had more passes, or have found a better minimum.
    Fit from = late;
    from.at.delay = prompt.at.delay;
    if (Fit again = contest.fit(late.integrator, from); again.cost < prompt.cost) prompt = again;
  }
  Comparison result{own, beats(late, prompt) ? late : prompt, {}, {}, prompt, late, count};
  result.is_exact = own.integrator == Integrator::rk4 && !network && contest.is_exact(own);
  if (own.integrator == Integrator::rk4 && beats(own, result.best)) result.best = own;
  if (network || rivals.euler == Rivals::Euler::absent) return result;

  const Fit& euler = result.euler.emplace(under(Integrator::euler));
  if (beats(late, prompt)) {
    const Fit both = contest.step_late(late);
    if (beats(both, euler) && beats(both, late)) {
      result.best = both;
      return result;
    }
  }
  const bool loses =
      rivals.euler == Rivals::Euler::vouched ? beats(prompt, euler) : !beats(euler, prompt);
  if (loses || beats(late, euler)) return result;
  result.best = euler;
  if (beats(euler, late) || rivals.euler != Rivals::Euler::offered) return result;
  result.tie = late;
  if (late.cost <= euler.cost) std::swap(result.best, *result.tie);
  return result;
}

}  // namespace flexplore::detail
