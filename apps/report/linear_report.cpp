#include "report/linear_report.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <numbers>

#include "support/intervals.hpp"

namespace flexplore::report {
namespace {

constexpr int kResponsePoints = 160;
constexpr std::size_t kMostChannels = 12;
constexpr double kDegrees = 180 / std::numbers::pi;
/// A mode that is slower than this share of the fastest counts as an integral.
constexpr double kSlowestShare = 1e-5;

std::string root_text(std::complex<double> root) {
  return root.imag() == 0 ? fmt::format("{:.4g}", root.real())
                          : fmt::format("{:.4g} +/- {:.4g}j", root.real(), root.imag());
}

Table root_table(const LinearSystem& system) {
  Table table{{"", "at", "rad/s", "damping"}};
  for (const auto& [kind, roots] :
       {std::pair("pole", &system.poles), std::pair("zero", &system.zeros)}) {
    for (const std::complex<double> root : *roots) {
      if (root.imag() >= 0)
        table.rows.push_back({kind, root_text(root), rounded(std::abs(root)),
                              rounded(-root.real() / std::abs(root))});
    }
  }
  return table;
}

std::string point_sentence(const LinearSystem& system) {
  return fmt::format("About x = ({:.4g}) and u = ({:.4g}), with a delay of {:.4g} s.",
                     fmt::join(system.x, ", "), fmt::join(system.u, ", "), system.delay);
}

/// From a tenth of the slowest pole to ten times the fastest.
std::vector<double> frequencies_for(const LinearSystem& system, std::optional<double> period) {
  const double fastest = std::abs(system.poles.back());
  const double high = period ? std::numbers::pi / *period : fastest > 0 ? 10 * fastest : 10;
  double low = high / 100;
  for (const std::complex<double> pole : system.poles) {
    if (std::abs(pole) > kSlowestShare * high) low = std::min(low, std::abs(pole) / 10);
  }
  std::vector<double> frequencies;
  for (int i = 0; i <= kResponsePoints; ++i)
    frequencies.push_back(low * std::pow(high / low, 1.0 * i / kResponsePoints));
  // A sharp peak would fall between them.
  for (const std::complex<double> pole : system.poles) {
    if (pole.imag() > low && pole.imag() < high && pole.real() != 0)
      frequencies.push_back(pole.imag());
  }
  std::ranges::sort(frequencies);
  return frequencies;
}

/// Until the slowest mode has died, or has swung ten times, or an unstable one has grown
/// twentyfold.
std::vector<double> times_for(const LinearSystem& system) {
  const double fastest = std::abs(system.poles.back());
  double end = 0, growth = 0;
  for (const std::complex<double> pole : system.poles) {
    if (std::abs(pole) <= kSlowestShare * fastest) continue;
    growth = std::max(growth, pole.real());
    end =
        std::max(end, std::min(5 / std::abs(pole.real()), 20 * std::numbers::pi / std::abs(pole)));
  }
  end = system.delay + std::min(end > 0 ? end : 1, 3 / growth);
  std::vector<double> times;
  for (int i = 0; i <= 2 * kResponsePoints; ++i) times.push_back(end * i / (2 * kResponsePoints));
  return times;
}

void add_bode_plot(Report& page, const std::string& title, const std::vector<double>& frequencies,
                   const FrequencyResponse& response, std::size_t channel) {
  Series gain{"gain", frequencies}, phase{"phase", frequencies};
  double angle = 0;
  for (std::size_t i = channel; i < response.values.size();
       i += response.values.size() / frequencies.size()) {
    const double size = std::abs(response.values[i]);
    if (size > 0)
      angle += std::remainder(std::arg(response.values[i]) - angle, 2 * std::numbers::pi);
    gain.y.push_back(size);
    phase.y.push_back(kDegrees * angle);
    if (response.magnitude_error.empty()) continue;
    const double reach = detail::kNormal95 * response.magnitude_error[i];
    const double turn = std::min(detail::kNormal95 * response.phase_error[i], std::numbers::pi);
    gain.low.push_back(std::max(size - reach, size / 100));
    gain.high.push_back(size + reach);
    phase.low.push_back(kDegrees * (angle - turn));
    phase.high.push_back(kDegrees * (angle + turn));
  }
  page.add(Chart{"Gain: " + title, "rad/s", "gain", true, true, {gain}});
  page.add(Chart{"Phase: " + title, "rad/s", "degrees", true, false, {phase}});
}

}  // namespace

std::string linear_text(const LinearSystem& system) {
  std::string text = point_sentence(system) + "\n";
  for (const auto& [name, matrix] : {std::pair("A", system.a()), std::pair("B", system.b()),
                                     std::pair("C", system.c()), std::pair("D", system.d())}) {
    if (matrix.size() == 0) continue;
    text += fmt::format("\n{}\n", name);
    for (const auto& row : matrix.rowwise()) {
      for (const double value : row) text += fmt::format(" {:>12.6g}", value + 0.0);
      text += "\n";
    }
  }
  return text + "\n" + root_table(system).text();
}

void add_linear_view(Report& page, const LinearSystem& system, const LogColumns& names,
                     std::optional<double> period) {
  page.add_text(point_sentence(system) +
                (system.deviations.empty() ? "" : " The bands are 95% intervals."));
  for (const std::string& warning : system.warnings) page.add_warning(warning);
  page.add(root_table(system));
  const std::size_t m = system.u.size(), channels = m * system.y.size();
  const std::vector<double> frequencies = frequencies_for(system, period),
                            times = times_for(system);
  const FrequencyResponse response = system.frequency_response(frequencies);
  const std::vector<double> steps = system.step_response(times);
  const auto name = [](const std::vector<std::string>& all, std::size_t i, const char* kind) {
    return i < all.size() ? all[i] : fmt::format("{} {}", kind, i);
  };
  for (std::size_t channel = 0; channel < std::min(channels, kMostChannels); ++channel) {
    const std::string output = name(names.states, channel / m, "output");
    const std::string title =
        fmt::format("{} to {}", name(names.inputs, channel % m, "input"), output);
    add_bode_plot(page, title, frequencies, response, channel);
    Series step{"step response", times};
    for (std::size_t i = channel; i < steps.size(); i += channels) step.y.push_back(steps[i]);
    page.add(Chart{"Step: " + title, "seconds", output, false, false, {step}});
  }
  if (channels > kMostChannels)
    page.add_text(fmt::format("{} more pairs of an input and an output are left out.",
                              channels - kMostChannels));
}

}  // namespace flexplore::report
