#include "estimate/comparison.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/evidence.hpp"
#include "estimate/posterior.hpp"
#include "estimate/prediction_errors.hpp"
#include "model/roles.hpp"
#include "support/names.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

constexpr int kScannedSamples = 400;
/// A move or an innovation below this share of what it belongs to draws no warning.
constexpr double kNegligible = 1e-3;
constexpr int kNamedInWarning = 4;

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

  [[nodiscard]] bool may_be_late() const {
    return !experiment_.dynamics.delay_line().open && experiment_.dynamics.model().inputs() > 0;
  }

 private:
  [[nodiscard]] Experiment opened(Integrator integrator) const {
    const int lag = experiment_.dynamics.delay_line().lag();
    return experiment_.under(integrator)
        .with_delays(std::max(lag - rivals_.delay_range, 0), lag + rivals_.delay_range);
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
    const bool is_presumed = result.integrator == Integrator::adaptive && !result.delay_error;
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
    if (!is_network(model)) probe = probe.under(Integrator::adaptive);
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
  Experiment part = experiment.thinned(affordable_samples(experiment, fitted, rivals));
  const Fit own = part.samples.size() < experiment.samples.size() ? part.fit(fitted.at) : fitted;
  const Contest contest(std::move(part), rivals);
  const bool network = is_network(experiment.dynamics.model());
  const auto under = [&](Integrator integrator) {
    return integrator == own.integrator || network ? own : contest.fit(integrator, own);
  };

  Fit prompt = under(Integrator::adaptive);
  const Fit late = contest.may_be_late() ? contest.seek_delay(prompt) : prompt;
  if (late.cost < prompt.cost - kEvidence / 2) {
    // It may only have had more passes, or have found a better minimum.
    Fit from = late;
    from.at.delay = prompt.at.delay;
    if (Fit again = contest.fit(late.integrator, from); again.cost < prompt.cost) prompt = again;
  }
  Comparison result{own, beats(late, prompt) ? late : prompt};
  if (own.integrator == Integrator::rk4 && beats(own, result.best)) result.best = own;
  if (network || rivals.euler == Rivals::Euler::absent) return result;

  const Fit euler = under(Integrator::euler);
  if (beats(late, prompt)) {
    const Fit both = contest.step_late(late);
    if (beats(both, euler) && beats(both, late)) return {own, both, {}, euler};
  }
  const bool loses =
      rivals.euler == Rivals::Euler::vouched ? beats(prompt, euler) : !beats(euler, prompt);
  if (loses || beats(late, euler)) return result;
  if (beats(euler, late) || rivals.euler != Rivals::Euler::offered) return {own, euler, {}, euler};
  return euler.cost < late.cost ? Comparison{own, euler, late, euler}
                                : Comparison{own, late, euler, euler};
}

std::string describe_moves(const Model& model, const std::vector<ParameterEstimate>& estimates,
                           VectorIn theta, double errors) {
  std::string moved;
  int count = 0;
  for (int i = 0; i < std::ssize(estimates); ++i) {
    const ParameterEstimate& estimate = estimates[i];
    const double least =
        std::max(errors * estimate.standard_error, kNegligible * std::abs(estimate.value));
    if (model.role(i) == Role::weight || !(std::abs(theta[i] - estimate.value) > least) ||
        ++count > kNamedInWarning) {
      continue;
    }
    moved += fmt::format("{}{} would be {:.4g}, not {:.4g}", moved.empty() ? "" : "; ",
                         estimate.name, theta[i], estimate.value);
  }
  return count > kNamedInWarning ? fmt::format("{}; and {} more", moved, count - kNamedInWarning)
                                 : moved;
}

void allow_for_rivals(const Model& model, const Comparison& comparison, VectorIn mode,
                      const Report& report) {
  const Fit &own = comparison.own, &best = comparison.best;
  const std::optional<Fit>& tie = comparison.tie;
  // The errors may have been widened by the very misfit that the rival explains.
  const double errors = 1 / std::sqrt(own.whiteness.inflation);
  const auto moves_of = [&](const Fit& rival) {
    return describe_moves(model, report.estimates,
                          model.parameters() + rival.at.theta - own.at.theta, errors);
  };
  const std::string moved = moves_of(best), widened = ". The errors are widened to cover that; ";
  const std::string find_delay = option("delay", "auto");
  // A network can imitate half a step, as Euler does.
  const double later = std::abs(best.at.delay - own.at.delay);
  const bool is_late = later > 0.5 || (later > 0 && !moved.empty());
  if (is_late && !own.delay_error) {
    report.warnings.push_back(fmt::format(
        "the input seems to act {:.3g} {} late, not {:.3g}{}give {}, or that number", best.at.delay,
        report.steps, own.at.delay, moved.empty() ? "; " : ": " + moved + widened, find_delay));
  }
  // RK4 is seldom to blame if a delay is.
  const bool is_blamed = own.integrator == Integrator::euler || !is_late || own.delay_error;
  if (best.integrator == Integrator::adaptive && own.integrator != best.integrator && is_blamed &&
      !moved.empty()) {
    report.warnings.push_back(
        fmt::format("{} steps move the parameters of a plant in continuous time: {}{}use {}",
                    name_of(own.integrator), moved, widened, option("integrator", "adaptive")));
  }
  if (tie && tie->integrator == Integrator::euler) {
    report.warnings.push_back(fmt::format(
        "Euler steps with no such delay fit nearly as well. If the data are from a simulation that "
        "steps so, give {}",
        option("integrator", "euler")));
  } else if (tie && !moves_of(*tie).empty()) {
    report.warnings.push_back(fmt::format(
        "a plant in continuous time whose input acts {:.3g} {} late fits nearly as well as Euler "
        "steps do: {}{}give {} for a simulation that steps so, or else {} and {}",
        tie->at.delay, report.steps, moves_of(*tie), widened, option("integrator", "euler"),
        option("integrator", "adaptive"), find_delay));
  }

  for (int i = 0; i < std::ssize(report.estimates); ++i) {
    ParameterEstimate& estimate = report.estimates[i];
    if (!estimate.identified || model.role(i) == Role::weight) continue;
    const auto distance = [&](const Fit& rival) {
      return std::abs(mode[i] + rival.at.theta[i] - own.at.theta[i] - estimate.value);
    };
    estimate.standard_error =
        std::hypot(estimate.standard_error, std::max(distance(best), tie ? distance(*tie) : 0));
  }
}

void warn_of_misfit(const Experiment& experiment, const Fit& fit, bool is_explained,
                    std::vector<std::string>& warnings) {
  if (fit.delay_error > 1) {
    warnings.emplace_back(
        "the data do not show the delay yet; it takes an input that changes, and moves the plant");
  }
  bool matters = false;
  for (int j = 0; j < experiment.sensors.size(); ++j) {
    double lowest = HUGE_VAL, highest = -HUGE_VAL;
    for (int t = 0; t < experiment.samples.size(); ++t) {
      lowest = std::fmin(lowest, experiment.samples[t].reading[j]);
      highest = std::fmax(highest, experiment.samples[t].reading[j]);
    }
    matters = matters || fit.deviations[j] > kNegligible * (highest - lowest) / 4;
  }
  if (is_explained || !matters) return;
  if (!fit.whiteness.is_white) {
    warnings.emplace_back(
        "the model leaves a pattern in the readings, so it lacks something of the plant, or the "
        "noise is filtered or coarsely quantised. The errors are widened, but may still be too "
        "small");
  } else if (!fit.loaded.empty()) {
    std::vector<std::string> names;
    for (const int k : fit.loaded) names.push_back(std::to_string(k));
    warnings.push_back(fmt::format(
        "a load that the model lacks seems to drift, and pushes the state{} {}. The estimates "
        "allow for that, and the model's own predictions do not",
        names.size() == 1 ? "" : "s", in_words(names)));
  }
}

}  // namespace flexplore::detail
