#include "experiment/comparison.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include "cli/explorer_flags.hpp"
#include "experiment/pictures.hpp"
#include "measure/statistics.hpp"

namespace flexplore::experiment {
namespace {

using cli::name_of;
using measure::quantile;
using report::rounded;

// An outcome is these figures, then these series, each as its length, its x and its y.
enum Figure : std::uint8_t { kError, kStepTime, kSamples, kOutside, kReach, kFigures };
enum Picture : std::uint8_t { kCurve, kPhase, kSpectrum };

void append(sweep::Outcome& outcome, const report::Series& series) {
  outcome.push_back(static_cast<double>(series.x.size()));
  outcome.insert(outcome.end(), series.x.begin(), series.x.end());
  outcome.insert(outcome.end(), series.y.begin(), series.y.end());
}

report::Series unpack(const sweep::Outcome& outcome, Picture picture, const std::string& name) {
  auto next = outcome.begin() + kFigures;
  for (int skipped = 0; skipped < picture; ++skipped) next += 1 + 2 * std::lround(*next);
  const auto length = std::lround(*next++);
  return {name, {next, next + length}, {next + length, next + 2 * length}};
}

std::vector<double> over_seeds(const Contender& contender, Figure figure) {
  std::vector<double> values;
  values.reserve(contender.outcomes.size());
  for (const sweep::Outcome& outcome : contender.outcomes) values.push_back(outcome[figure]);
  return values;
}

double over_seeds(const Contender& contender, Figure figure, double share) {
  return quantile(over_seeds(contender, figure), share);
}

double mean_outside(const Contender& contender) {
  const std::vector<double> shares = over_seeds(contender, kOutside);
  return std::accumulate(shares.begin(), shares.end(), 0.0) / static_cast<double>(shares.size());
}

std::uint64_t worst_seed(const Contender& contender) {
  const std::vector<double> errors = over_seeds(contender, kError);
  const auto rank = [](double error) { return std::isnan(error) ? HUGE_VAL : error; };
  return contender.options.seed + (std::ranges::max_element(errors, {}, rank) - errors.begin());
}

std::string policy_of(const Contender& contender) {
  return contender.by_hand ? std::string(kByHand) : name_of(contender.options.policy);
}

std::string learner_of(const Contender& contender) {
  return contender.by_hand ? "l-bfgs" : name_of(contender.options.learner);
}

report::Record identity(const Contender& contender) {
  return {{"system", contender.about.name},
          {"policy", policy_of(contender)},
          {"learner", learner_of(contender)},
          {"steps", std::int64_t{contender.steps}}};
}

report::Series error_band(const Contender& contender, const std::string& name) {
  std::vector<report::Series> curves;
  curves.reserve(contender.outcomes.size());
  for (const auto& outcome : contender.outcomes) curves.push_back(unpack(outcome, kCurve, name));
  report::Series band{.name = name};
  std::vector<double> errors(curves.size());
  for (std::size_t i = 0; i < curves.front().x.size(); ++i) {
    std::ranges::transform(curves, errors.begin(), [i](const auto& curve) { return curve.y[i]; });
    band.add_spread(curves.front().x[i], errors);
  }
  return band;
}

void add_section(report::Report& page, const std::vector<Contender>& contenders) {
  const Contender& first = contenders.front();
  const bool one_learner = std::ranges::all_of(
      contenders, [&](const Contender& other) { return learner_of(other) == learner_of(first); });
  Charts charts(first.about);
  if (one_learner) charts.errors.title += ", with " + learner_of(first);
  std::vector<std::string> policies;
  for (const Contender& contender : contenders) {
    std::string name = policy_of(contender);
    if (policies.empty() || policies.back() != name) policies.push_back(name);
    if (!one_learner) name += " with " + learner_of(contender);
    charts.errors.series.push_back(error_band(contender, name));
    charts.errors.series.back().colour = policies.size() - 1;
    if (contender.by_hand) continue;
    charts.phase.series.push_back(unpack(contender.outcomes.front(), kPhase, name));
    charts.spectrum.series.push_back(unpack(contender.outcomes.front(), kSpectrum, name));
    for (report::Chart* chart : {&charts.phase, &charts.spectrum}) {
      chart->series.back().colour = policies.size() - 1;
    }
  }
  page.add_heading(first.about.name);
  page.add(summary_table(contenders));
  page.add(charts.errors);
  page.add(charts.phase);
  page.add(charts.spectrum);
}

}  // namespace

sweep::Outcome pack(const systems::Description& about, const Recording& run, bool with_trajectory) {
  sweep::Outcome outcome{run.error, run.step_us_mean, run.samples_to_goal, run.outside, run.reach};
  append(outcome, run.errors);
  if (with_trajectory) {
    append(outcome, phase_path(about, run));
    append(outcome, input_spectrum(run.inputs, about.options.dt));
  }
  return outcome;
}

sweep::Outcome pack_error(double error, int steps) {
  sweep::Outcome outcome(kFigures, 0);
  outcome[kError] = error;
  append(outcome, {"", {0, static_cast<double>(steps)}, {error, error}});
  return outcome;
}

report::Record summary_record(const Contender& contender) {
  report::Record record = identity(contender);
  record.emplace_back("seeds", std::uint64_t{contender.outcomes.size()});
  record.emplace_back("error_median", over_seeds(contender, kError, 0.5));
  record.emplace_back("error_q25", over_seeds(contender, kError, 0.25));
  record.emplace_back("error_q75", over_seeds(contender, kError, 0.75));
  record.emplace_back("error_worst", over_seeds(contender, kError, 1));
  record.emplace_back("worst_seed", worst_seed(contender));
  record.emplace_back("step_us_mean", over_seeds(contender, kStepTime, 0.5));
  if (contender.about.goal) {
    record.emplace_back("samples_median", over_seeds(contender, kSamples, 0.5));
    record.emplace_back("samples_worst", over_seeds(contender, kSamples, 1));
  }
  if (has_state_bounds(contender.options.limits)) {
    record.emplace_back("outside_mean", mean_outside(contender));
    record.emplace_back("outside_worst", over_seeds(contender, kOutside, 1));
    record.emplace_back("reach_median", over_seeds(contender, kReach, 0.5));
  }
  return record;
}

std::vector<report::Record> seed_records(const Contender& contender) {
  std::vector<report::Record> records;
  for (const sweep::Outcome& outcome : contender.outcomes) {
    report::Record record = identity(contender);
    record.emplace_back("seed", std::uint64_t{contender.options.seed + records.size()});
    record.emplace_back("error", outcome[kError]);
    record.emplace_back("step_us_mean", outcome[kStepTime]);
    if (contender.about.goal) record.emplace_back("samples_to_goal", outcome[kSamples]);
    if (has_state_bounds(contender.options.limits)) {
      record.emplace_back("outside", outcome[kOutside]);
      record.emplace_back("reach", outcome[kReach]);
    }
    records.push_back(record);
  }
  return records;
}

report::Table summary_table(const std::vector<Contender>& contenders) {
  const bool bounded = has_state_bounds(contenders.front().options.limits);
  const auto seeker = std::ranges::find_if(
      contenders, [](const Contender& contender) { return contender.about.goal.has_value(); });
  report::Table table{{"system", "policy", "learner", "median error", "quartiles", "worst (seed)",
                       "mean step (us)"}};
  if (seeker != contenders.end())
    table.header.push_back(fmt::format("samples to {}", *seeker->about.goal));
  if (bounded) table.header.insert(table.header.end(), {"outside", "reach"});

  for (const Contender& contender : contenders) {
    const auto at = [&](Figure figure, double share) {
      return rounded(over_seeds(contender, figure, share));
    };
    std::vector<std::string> row{contender.about.name,
                                 policy_of(contender),
                                 learner_of(contender),
                                 at(kError, 0.5),
                                 at(kError, 0.25) + " to " + at(kError, 0.75),
                                 fmt::format("{} ({})", at(kError, 1), worst_seed(contender)),
                                 at(kStepTime, 0.5)};
    if (seeker != contenders.end()) row.push_back(at(kSamples, 0.5));
    if (bounded) {
      row.push_back(fmt::format("{:.2f}%", 100 * mean_outside(contender)));
      row.push_back(fmt::format("{:.0f}%", 100 * over_seeds(contender, kReach, 0.5)));
    }
    table.rows.push_back(row);
  }
  return table;
}

report::Report comparison_page(const std::vector<Contender>& contenders, const std::string& flags) {
  const Contender& first = contenders.front();
  report::Report page("Exploration benchmark");
  page.add_text(fmt::format(
      "Seeds {0} to {1}, with{2}. An error curve is the median, and its band spans the quartiles. "
      "The phase space and the spectrum are those of seed {0}.",
      first.options.seed, first.options.seed + first.outcomes.size() - 1, flags));
  for (auto begin = contenders.begin(); begin != contenders.end();) {
    const auto end = std::find_if(begin, contenders.end(), [&](const Contender& contender) {
      return contender.about.name != begin->about.name;
    });
    add_section(page, {begin, end});
    begin = end;
  }
  return page;
}

}  // namespace flexplore::experiment
