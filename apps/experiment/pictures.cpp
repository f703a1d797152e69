#include "experiment/pictures.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <complex>
#include <numbers>
#include <unsupported/Eigen/FFT>

#include "report/records.hpp"
#include "support/files.hpp"

namespace flexplore::experiment {
namespace {

// These bound the size of a page.
constexpr int kMostShownSteps = 2000;
constexpr int kMostShapes = 60000;
constexpr unsigned kLongestSegment = 256;

int shown_columns(const Recording& run) {
  return std::min(static_cast<int>(run.states.cols()), kMostShownSteps + 1);
}

report::Animation animate(const systems::System& system, const std::vector<Recording>& runs) {
  const auto shapes = std::ssize(system.draw(system.start(), 0)) * shown_columns(runs.front());
  const int stride = 1 + static_cast<int>(shapes / kMostShapes);
  report::Animation animation{.dt = stride * system.description().options.dt};
  for (const Recording& run : runs) {
    animation.tracks.push_back({.name = run.name});
    for (int t = 0; t < shown_columns(run); t += stride) {
      animation.tracks.back().frames.push_back(system.draw(run.states.col(t), t));
    }
  }
  return animation;
}

report::Chart first_input(const systems::Description& about, const std::vector<Recording>& runs) {
  constexpr int kSteps = 80;
  report::Chart chart{"The first inputs", "step", about.inputs.front()};
  for (const Recording& run : runs) {
    report::Series series{.name = run.name};
    for (int t = 0; t < std::min(kSteps + 1, shown_columns(run)); ++t) {
      series.x.push_back(t);
      series.y.push_back(run.inputs(0, t));
    }
    chart.series.push_back(series);
  }
  return chart;
}

std::string trajectory_csv(const systems::Description& about, const Recording& run) {
  std::string text = "time";
  for (const auto* names : {&about.states, &about.inputs}) {
    for (std::string name : *names) {
      std::ranges::replace(name, ' ', '_');
      text += ',' + report::csv_cell(name);
    }
  }
  text += fmt::format(",{}\n", report::kFormatVersionName);
  for (int t = 0; t < run.states.cols(); ++t) {
    text += fmt::format("{:.15g}", t * about.options.dt);
    for (const double value : run.states.col(t)) text += fmt::format(",{}", value);
    for (const double value : run.inputs.col(t)) text += fmt::format(",{}", value);
    text += fmt::format(",{}\n", report::kFormatVersion);
  }
  return text;
}

}  // namespace

report::Series phase_path(const systems::Description& about, const Recording& run) {
  report::Series path{.name = run.name};
  for (int t = 0; t < shown_columns(run); ++t) {
    path.x.push_back(run.states(about.phase_plane[0], t));
    path.y.push_back(run.states(about.phase_plane[1], t));
  }
  return path;
}

report::Series input_spectrum(const Matrix& inputs, double dt) {
  const auto samples = static_cast<unsigned>(inputs.cols());
  const int length = static_cast<int>(std::min(kLongestSegment, std::bit_floor(samples / 2)));
  if (length < 4) return {};
  std::vector<double> power(length / 2), segment(length);
  std::vector<std::complex<double>> transform;
  Eigen::FFT<double> fft;
  int segments = 0;
  for (Eigen::Index first = 0; first + length <= inputs.cols(); first += length / 2, ++segments) {
    for (const auto& input : inputs.rowwise()) {
      const double mean = input.segment(first, length).mean();
      for (int t = 0; t < length; ++t) {
        segment[t] =
            (input[first + t] - mean) * std::pow(std::sin(std::numbers::pi * t / length), 2);
      }
      fft.fwd(transform, segment);
      for (int k = 1; k <= length / 2; ++k) power[k - 1] += std::norm(transform[k]);
    }
  }
  const double window_energy = 0.375 * length;
  report::Series spectrum{};
  for (int k = 1; k <= length / 2; ++k) {
    spectrum.x.push_back(k / (length * dt));
    spectrum.y.push_back(2 * dt * power[k - 1] / (window_energy * segments));
  }
  return spectrum;
}

Charts::Charts(const systems::Description& about)
    : errors{.title = "Error on " + about.name,
             .x_label = "samples",
             .y_label = about.error_meaning,
             .log_y = true},
      phase{"Phase space", about.states.at(about.phase_plane[0]),
            about.states.at(about.phase_plane[1])},
      spectrum{.title = "Spectrum of the input",
               .x_label = "frequency (Hz)",
               .y_label = "power density",
               .log_x = true,
               .log_y = true} {}

report::Table summary(const std::vector<Recording>& runs) {
  report::Table table{{"run", "error", "median step (us)", "99th percentile (us)"}};
  for (const Recording& run : runs) {
    table.rows.push_back({run.name, report::rounded(run.error), report::rounded(run.step_us_median),
                          report::rounded(run.step_us_p99)});
  }
  return table;
}

void save_runs(const std::filesystem::path& folder, const systems::System& system,
               const std::vector<Recording>& runs) {
  const systems::Description& about = system.description();
  detail::write_atomically(folder / "trajectory.csv", trajectory_csv(about, runs.front()));

  Charts charts(about);
  for (const Recording& run : runs) {
    charts.errors.series.push_back(run.errors);
    charts.phase.series.push_back(phase_path(about, run));
    charts.spectrum.series.push_back(input_spectrum(run.inputs, about.options.dt));
    charts.spectrum.series.back().name = run.name;
  }
  const Eigen::Index steps = runs.front().states.cols() - 1;
  report::Report page("Exploring " + about.name);
  page.add_text(fmt::format(
      "{} steps of {:.3g} s. The score is the {}{}.{}", steps, about.options.dt,
      about.error_meaning,
      about.average_from ? fmt::format(", averaged from step {} on", *about.average_from) : "",
      steps > kMostShownSteps ? fmt::format(" Motion is shown for {} steps.", kMostShownSteps)
                              : ""));
  page.add(summary(runs));
  if (!system.draw(system.start(), 0).empty()) page.add(animate(system, runs));
  page.add(charts.errors);
  page.add(charts.phase);
  page.add(first_input(about, runs));
  page.add(charts.spectrum);
  page.save(folder / "report.html");
}

}  // namespace flexplore::experiment
