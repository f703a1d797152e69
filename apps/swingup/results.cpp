#include "swingup/results.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <functional>

#include "measure/statistics.hpp"
#include "mujoco/plant.hpp"
#include "report/records.hpp"
#include "report/report.hpp"
#include "support/files.hpp"

namespace flexplore::swingup {
namespace {

using report::Record;
using Row = Results::Row;

template <class Figure>
std::vector<double> over_seeds(const Row& row, const Figure& figure) {
  std::vector<double> values(row.trials.size());
  std::ranges::transform(row.trials, values.begin(), figure);
  return values;
}

template <class Figure>
double median(const Row& row, const Figure& figure) {
  return measure::quantile(over_seeds(row, figure), 0.5);
}

/// The order statistic at this share of the seeds, so that it is one of the sample counts.
double samples_at(const Row& row, double share) {
  std::vector<double> samples = over_seeds(row, &TrialResult::samples_to_solve);
  std::ranges::sort(samples);
  return samples[static_cast<std::size_t>(std::ceil(share * std::ssize(samples))) - 1];
}

std::int64_t solved_by(const Row& row, double samples) {
  return std::ranges::count_if(
      row.trials, [&](const TrialResult& trial) { return trial.samples_to_solve() <= samples; });
}

std::int64_t solved_last(const Row& row) {
  return std::ranges::count_if(row.trials,
                               [](const TrialResult& trial) { return trial.scores.back().solved; });
}

double last_cost(const TrialResult& trial) { return trial.scores.back().cost; }

std::string label(const Row& row) {
  return row.method.options ? row.method.policy + " + " + row.method.learner : row.method.policy;
}

Record named(const Row& row, const Record& fields) {
  Record record{{"policy", row.method.policy}, {"learner", row.method.learner}};
  record.insert(record.end(), fields.begin(), fields.end());
  return record;
}

std::vector<Record> summary(const Results& results) {
  std::vector<Record> records;
  records.reserve(results.rows.size());
  for (const Row& row : results.rows) {
    records.push_back(
        named(row, {{"samples_median", row.samples_median()},
                    {"samples_q25", samples_at(row, 0.25)},
                    {"samples_q75", samples_at(row, 0.75)},
                    {"samples_worst", samples_at(row, 1)},
                    {"solved", solved_by(row, results.protocol.samples)},
                    {"solved_last", solved_last(row)},
                    {"cost_median", median(row, last_cost)},
                    {"share_at_stop", median(row, &TrialResult::share_at_stop)},
                    {"us_per_sample", 1e6 * median(row, &TrialResult::seconds_per_sample)}}));
  }
  return records;
}

report::Table table(const Results& results) {
  const auto count = [&](double samples) {
    return std::isinf(samples) ? fmt::format(">{}", results.protocol.samples)
                               : fmt::format("{}", samples);
  };
  report::Table table{{"policy", "learner", "median samples", "quartiles", "seeds solved",
                       "last cost", "us per sample"}};
  for (const Row& row : results.rows) {
    table.rows.push_back(
        {row.method.policy, row.method.learner, count(row.samples_median()),
         count(samples_at(row, 0.25)) + " to " + count(samples_at(row, 0.75)),
         fmt::format("{} of {}", solved_by(row, results.protocol.samples), row.trials.size()),
         report::rounded(median(row, last_cost)),
         report::rounded(1e6 * median(row, &TrialResult::seconds_per_sample))});
  }
  return table;
}

std::vector<Record> attempts(const Results& results) {
  std::vector<Record> records;
  for (const Row& row : results.rows) {
    for (std::uint64_t seed = results.first_seed; const TrialResult& trial : row.trials) {
      for (const TrialResult::Score& score : trial.scores) {
        records.push_back(named(row, {{"seed", seed},
                                      {"samples", score.samples},
                                      {"cost", score.cost},
                                      {"solved", score.solved}}));
      }
      ++seed;
    }
  }
  return records;
}

/// The first seed's shown attempt, one (x, u) in each column.
Matrix shown(const Row& row, const systems::Description& about) {
  const std::vector<double>& values = row.trials.front().shown;
  const Eigen::Index size = std::ssize(about.states) + std::ssize(about.inputs);
  return Matrix::Map(values.data(), size, std::ssize(values) / size);
}

std::vector<Record> trajectories(const Results& results, const systems::Description& about) {
  std::vector<Record> records;
  for (const Row& row : results.rows) {
    const Matrix points = shown(row, about);
    for (int t = 0; t < points.cols(); ++t) {
      Record& record = records.emplace_back(named(row, {{"time", t * about.options.dt}}));
      int i = 0;
      for (const std::string& name : about.states) record.emplace_back(name, points(i++, t));
      for (const std::string& name : about.inputs) record.emplace_back(name, points(i++, t));
    }
  }
  return records;
}

void add_charts(report::Report& page, const Results& results) {
  report::Chart costs{"Cost of the swing-up", "samples", "mean cost of a step", true, true};
  report::Chart solved{"Seeds that have solved it", "samples", "share of the seeds", true, false};
  const std::vector<int> counts = sample_counts(results.protocol.samples);
  for (const Row& row : results.rows) {
    report::Series cost{label(row)};
    report::Series share{label(row)};
    for (std::size_t i = 0; i < counts.size(); ++i) {
      cost.add_spread(counts[i], over_seeds(row, [&](const TrialResult& trial) {
                        return trial.scores[std::min(i, trial.scores.size() - 1)].cost;
                      }));
      share.x.push_back(counts[i]);
      share.y.push_back(static_cast<double>(solved_by(row, counts[i])) / std::ssize(row.trials));
    }
    costs.series.push_back(cost);
    solved.series.push_back(share);
  }
  page.add_text(results.protocol.keep_going
                    ? "Lines are medians, and bands are quartiles."
                    : "Lines are medians, and bands are quartiles. A seed stops at its first "
                      "success, and keeps that cost from there on.");
  page.add(costs);
  page.add(solved);
}

report::Animation animation(const Results& results, const systems::MujocoPlant& plant) {
  report::Animation film{.dt = plant.mechanism().dt};
  for (const Row& row : results.rows) {
    const double samples = row.trials.front().samples_to_solve();
    report::Animation::Track track{
        label(row) + (std::isinf(samples) ? ", not solved" : fmt::format(", {} samples", samples))};
    const Matrix points = shown(row, plant.description());
    for (int t = 0; t < points.cols(); ++t) {
      track.frames.push_back(plant.draw(points.col(t).head(plant.mechanism().states()), t));
    }
    film.tracks.push_back(track);
  }
  return film;
}

}  // namespace

double Results::Row::samples_median() const {
  // If exactly half solve, the usual mean of the two middle seeds would be infinite.
  const double usual = median(*this, &TrialResult::samples_to_solve);
  return std::isfinite(usual) ? usual : samples_at(*this, 0.5);
}

std::string Results::text() const { return table(*this).text(); }

std::string Results::json() const {
  return report::to_json({{"system", protocol.system},
                          {"samples", std::int64_t{protocol.samples}},
                          {"seeds", std::int64_t{std::ssize(rows.front().trials)}},
                          {"first_seed", first_seed}},
                         summary(*this));
}

void Results::save(const std::filesystem::path& folder) const {
  const systems::MujocoPlant plant(protocol.system, first_seed);
  detail::write_atomically(folder / "results.json", json());
  detail::write_atomically(folder / "results.csv", report::to_csv(summary(*this)));
  detail::write_atomically(folder / "attempts.csv", report::to_csv(attempts(*this)));
  detail::write_atomically(folder / "trajectories.csv",
                           report::to_csv(trajectories(*this, plant.description())));

  report::Report page("Swing-up of " + protocol.system);
  page.add_text(
      "Each method explores the noisy plant. At set sample counts it controls the plant without "
      "noise. Solved means within 0.2 rad of upright for the whole last second, and never at an "
      "end stop.");
  page.add(table(*this));
  page.add_heading("Against the number of samples");
  add_charts(page, *this);
  page.add_heading(fmt::format("The first success of seed {}, or its last attempt", first_seed));
  page.add(animation(*this, plant));
  page.save(folder / "report.html");
}

}  // namespace flexplore::swingup
