#include "estimate/rivals/findings.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "model/roles.hpp"
#include "support/names.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

constexpr int kNamedInWarning = 4;
constexpr int kCurvePoints = 201;
/// Nobody would put a move by so many errors down to chance.
constexpr double kHiddenErrors = 4;
constexpr std::string_view kWidened = ". The errors are widened to cover that; ";

Vector values_of(const std::vector<ParameterEstimate>& estimates) {
  return Vector::NullaryExpr(std::ssize(estimates),
                             [&](Eigen::Index i) { return estimates[i].value; });
}

/// Puts the flaws into words and numbers.
class Teller {
 public:
  Teller(const Model& model, const Diagnosis& diagnosis, const Names& names)
      : model_(model), diagnosis_(diagnosis), names_(names) {}

  [[nodiscard]] std::string seems(const Flaw& flaw) const {
    const Term& term = flaw.term;
    std::string size = fmt::format("{:.3g}", term.size), source = source_of(term);
    const double delay = diagnosis_.timing.own.at.delay;
    if (term.form == Form::delay) {
      size = fmt::format("{:.3g}", delay + term.size);
      source = fmt::format("{:.3g}", delay);
    }
    if (term.form <= Form::sensor_lag || term.form == Form::repeats)
      size += fmt::format(" {}", names_.steps);
    if (term.form == Form::dead_zone || term.form == Form::moved_dead_zone)
      source = fmt::format("{:.3g}", term.shape());
    if (term.form == Form::saturation) {
      source = fmt::format("from {:.4g} to {:.4g}", term.centre - term.width * (1 - term.values[0]),
                           term.centre + term.width * (1 - term.values[1]));
    }
    if (term.form == Form::change) source = when(flaw);
    return fmt::format(fmt::runtime(term.entry().seems), place_of(term, model_, names_), size,
                       source);
  }

  [[nodiscard]] std::string remedy(const Term& term) const {
    const std::string source = term.form == Form::delay          ? option("delay", "auto")
                               : term.form == Form::smooth_input ? option("input_hold", "linear")
                                                                 : source_of(term);
    return fmt::format(fmt::runtime(term.entry().remedy), place_of(term, model_, names_),
                       fmt::format("{:.2g}", term.shape()), source);
  }

  [[nodiscard]] Finding finding(const Flaw& flaw, const std::vector<ParameterEstimate>& own) const {
    const Term& term = flaw.term;
    Finding found{std::string(term.entry().kind),
                  place_of(term, model_, names_),
                  term.size,
                  term.error,
                  flaw.estimates.empty() ? own : flaw.estimates,
                  flaw.tied};
    if (is_network(model_)) found.estimates.clear();
    if (term.form == Form::delay) found.size += diagnosis_.timing.own.at.delay;
    if (term.form == Form::change) found.where += ", " + when(flaw);
    if (!term.is_static() || term.source == Term::kNone) return found;
    found.curve = curve_of(term);
    if (term.form == Form::friction || term.form == Form::other)
      found.where += ", in " + source_of(term);
    return found;
  }

 private:
  [[nodiscard]] static std::string when(const Flaw& flaw) {
    return fmt::format("at about time {:.6g}", flaw.time);
  }

  [[nodiscard]] std::string source_of(const Term& term) const {
    const int d = model_.states(), source = term.source;
    if (source == Term::kNone) return {};
    if (term.form == Form::difference) return names_.readings[source];
    return source < d                     ? names_.states[source]
           : source < d + model_.inputs() ? names_.inputs[source - d]
                                          : "the time, from -1 at the start to 1 at the end";
  }

  [[nodiscard]] Curve curve_of(const Term& term) const {
    Curve curve{source_of(term), "what " + place_of(term, model_, names_) + " lacks"};
    std::array<double, 1 + kMostValues> slopes{};
    for (int i = 0; i < kCurvePoints; ++i) {
      curve.x.push_back(term.centre + term.width * (2.0 * i / (kCurvePoints - 1) - 1));
      curve.y.push_back(term.added(term.values.data(), curve.x.back(), slopes.data()));
    }
    return curve;
  }

  const Model& model_;
  const Diagnosis& diagnosis_;
  const Names& names_;
};

/// One warning for each flaw and its ties. The last that was fitted says how far all of them move
/// the parameters.
void tell_flaws(const Teller& teller, const std::vector<Flaw>& flaws, const std::string& moved,
                std::vector<std::string>& warnings) {
  const auto is_fitted = [](const Flaw& flaw) {
    return !flaw.tied && flaw.term.form <= Form::smooth_input;
  };
  for (auto flaw = flaws.begin(); flaw != flaws.end();) {
    const auto next = std::ranges::find(flaw + 1, flaws.end(), false, &Flaw::tied);
    std::string seems = teller.seems(*flaw), remedy = teller.remedy(flaw->term);
    for (auto tie = flaw + 1; tie != next; ++tie) {
      seems += ", or else " + teller.seems(*tie);
      remedy += "; or else " + teller.remedy(tie->term);
    }
    if (next != flaw + 1) seems += " (the data cannot tell which)";
    const bool tells_moves =
        is_fitted(*flaw) && !moved.empty() && std::none_of(next, flaws.end(), is_fitted);
    warnings.push_back(tells_moves ? fmt::format("{}: {}{}{}", seems, moved, kWidened, remedy)
                                   : fmt::format("{}; {}", seems, remedy));
    flaw = next;
  }
}

void tell_timing(const Model& model, const Diagnosis& diagnosis, const Names& names,
                 Review& review) {
  const Comparison& timing = diagnosis.timing;
  const Fit &own = timing.own, &best = timing.best;
  // The errors may have been widened by the very misfit that the rival explains.
  // A refit alone moves them by about one, which must not be put down to RK4.
  const double errors =
      (own.integrator == Integrator::rk4 ? 2 : 1) / std::sqrt(own.whiteness.inflation);
  const auto moves_of = [&](const Fit& rival) {
    // That misfit may also have hidden a parameter, which then goes by the rival's error.
    std::vector<ParameterEstimate> estimates = review.estimates;
    const Vector variances = inverse_of(rival.information / rival.whiteness.inflation).diagonal();
    for (int i = 0; i < model.parameter_count() && beats(rival, own); ++i) {
      if (std::isinf(estimates[i].standard_error) && variances[i] > 0)
        estimates[i].standard_error = kHiddenErrors * std::sqrt(variances[i]) / errors;
    }
    return describe_moves(model, estimates, model.parameters() + rival.at.theta - own.at.theta,
                          errors);
  };
  // With a flaw, only what the integrator moves by itself is put down to it. RK4 is seldom to
  // blame.
  const bool has_flaws = diagnosis.posterior.has_value();
  const std::string moved = moves_of(has_flaws ? timing.prompt.value() : best);
  if (best.integrator == Integrator::adaptive && own.integrator != best.integrator &&
      !(has_flaws && own.integrator == Integrator::rk4) && !timing.is_exact && !moved.empty()) {
    review.warnings.push_back(
        fmt::format("{} steps move the parameters of a plant in continuous time: {}{}use {}",
                    name_of(own.integrator), moved, kWidened, option("integrator", "adaptive")));
  }
  const std::optional<Fit>& tie = timing.tie;
  if (tie && tie->integrator == Integrator::euler) {
    review.warnings.push_back(fmt::format(
        "Euler steps with no such delay fit nearly as well. If the data are from a simulation that "
        "steps so, give {}",
        option("integrator", "euler")));
  } else if (tie && !moves_of(*tie).empty()) {
    review.warnings.push_back(fmt::format(
        "a plant in continuous time whose input acts {:.3g} {} late fits nearly as well as Euler "
        "steps do: {}{}give {} for a simulation that steps so, or else {} and {}",
        tie->at.delay, names.steps, moves_of(*tie), kWidened, option("integrator", "euler"),
        option("integrator", "adaptive"), option("delay", "auto")));
    Finding late{"delay", "the input", tie->at.delay, tie->delay_error.value_or(0),
                 review.estimates};
    for (int i = 0; i < model.parameter_count(); ++i) late.estimates[i].value = tie->at.theta[i];
    review.findings.push_back(std::move(late));
  }
}

void widen(const Model& model, const Diagnosis& diagnosis, VectorIn mode, Review& review) {
  const Comparison& timing = diagnosis.timing;
  for (int i = 0; i < std::ssize(review.estimates); ++i) {
    ParameterEstimate& estimate = review.estimates[i];
    if (model.role(i) == Role::weight || estimate.standard_error == 0) continue;
    const auto distance = [&](const Fit& rival) {
      return std::abs(mode[i] + rival.at.theta[i] - timing.own.at.theta[i] - estimate.value);
    };
    double error = estimate.standard_error;
    double shift = std::max(diagnosis.posterior ? 0 : distance(timing.best),
                            timing.tie ? distance(*timing.tie) : 0);
    if (diagnosis.posterior) {
      // It may have been the misfit that hid the parameter.
      if (!estimate.identified) error = 0;
      for (const Flaw& flaw : diagnosis.flaws) {
        if (flaw.estimates.empty()) continue;
        error = std::max(error, flaw.estimates[i].standard_error);
        shift = std::max(shift, std::abs(flaw.estimates[i].value - estimate.value));
      }
    }
    estimate.standard_error = std::hypot(error, shift);
    estimate.identified = std::isfinite(estimate.standard_error);
  }
}

/// Some part of a smooth function is always like some parameter, so only plain terms are named.
void note_untested(const Model& model, const Diagnosis& diagnosis, const Names& names,
                   Review& review) {
  std::vector<std::string> told;
  for (const Screen::Lead& lead : diagnosis.untested) {
    const Term& term = lead.term;
    const bool is_plain =
        term.entry().sizes <= 2 && term.form != Form::change &&
        (term.form != Form::friction || (term.port == Port::rate && term.target == term.source));
    std::vector<std::string> moved;
    for (int i = 0; i < std::ssize(review.estimates) && is_plain; ++i) {
      const ParameterEstimate& estimate = review.estimates[i];
      if (model.role(i) == Role::physical && estimate.identified &&
          lead.doubt[i] >
              std::max(estimate.standard_error, kNegligible * std::abs(estimate.value))) {
        moved.push_back(estimate.name);
      }
    }
    const std::string what =
        fmt::format("{} in {}", term.entry().called, place_of(term, model, names));
    if (moved.empty() || std::ranges::count(told, what) > 0) continue;
    told.push_back(what);
    review.notes.push_back(fmt::format(
        "the data cannot test for {}, which would move {}{}", what, in_words(moved),
        term.entry().kind == "input-shape" ? "; that takes inputs of several sizes" : ""));
  }
}

}  // namespace

Names Names::numbered(const Model& model, int sensors) {
  const auto list = [](std::string_view word, int count) {
    std::vector<std::string> names(count);
    for (int i = 0; i < count; ++i) names[i] = fmt::format("{} {}", word, i);
    return names;
  };
  return {list("state", model.states()), list("input", model.inputs()), list("reading", sensors)};
}

std::string place_of(const Term& term, const Model& model, const Names& names) {
  if (term.target == Term::kAll) return term.port == Port::input ? "the input" : "each reading";
  switch (term.port) {
    case Port::rate:
      return "the rate of " + names.states[term.target];
    case Port::input:
      return names.inputs[term.target];
    case Port::reading:
      return names.readings[term.target];
    default:
      return model.parameter_name(term.target);
  }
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

void allow_for_rivals(const Model& model, const Diagnosis& diagnosis, VectorIn mode,
                      const Names& names, Review& review) {
  const Teller teller(model, diagnosis, names);
  std::string moved;
  if (diagnosis.posterior) {
    std::vector<ParameterEstimate> before = diagnosis.posterior->estimates;
    for (int i = 0; i < model.parameter_count(); ++i) before[i].value = review.estimates[i].value;
    moved = describe_moves(model, before, values_of(diagnosis.posterior->estimates), 1);
    review.doubts = diagnosis.posterior->warnings;
  }
  tell_flaws(teller, diagnosis.flaws, moved, review.warnings);
  tell_timing(model, diagnosis, names, review);
  widen(model, diagnosis, mode, review);
  std::vector<Finding> found;
  for (const Flaw& flaw : diagnosis.flaws) found.push_back(teller.finding(flaw, review.estimates));
  review.findings.insert(review.findings.begin(), found.begin(), found.end());
  note_untested(model, diagnosis, names, review);
}

void warn_of_misfit(const Experiment& experiment, const Fit& fit,
                    std::vector<std::string>& warnings) {
  if (experiment.dynamics.delay_line().open && fit.delay_error > 1) {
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
    matters =
        matters || (lowest <= highest && fit.deviations[j] > kNegligible * (highest - lowest) / 4);
  }
  if (!matters || fit.whiteness.is_white) return;
  warnings.emplace_back(
      "the model leaves a pattern in the readings that no term explains, so it lacks something "
      "more of the plant, or the noise is filtered or coarsely quantised. The errors are widened, "
      "but may still be too small");
}

}  // namespace flexplore::detail
