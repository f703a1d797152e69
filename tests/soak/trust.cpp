// Whether fit's intervals hold the truth, and how often a clean log draws a warning.
//
//   flexplore-trust [SEEDS [FIRST_SEED]]

#include <fmt/format.h>

#include <array>
#include <cstdio>

#include "flexplore/fit.hpp"
#include "support/sensed.hpp"

namespace {

using namespace flexplore;

constexpr int kRows = 600;

struct Noise {
  const char* name;
  double sensor, process;  ///< as shares of each state's spread; the second in each period
};

/// Random steps. Process noise kicks the last state four times in a period.
Log record(const test::Sensed& plant, const Noise& noise, bool whole, std::uint64_t seed) {
  test::Machine machine = plant.machine;
  machine.substeps = 1;
  test::Rig calm{.machine = machine, .generator = Generator(seed, 8)};
  const auto rows = calm.shake(kRows, 12).log.points();
  const auto d = std::ssize(machine.start);
  const Vector spread =
      (rows.rowwise() - rows.colwise().mean()).colwise().norm().head(d) / std::sqrt(kRows);
  Generator generator(seed, 9);
  Log log{{"t", std::vector<std::string>(whole ? d : 1, "x"), {"u"}}, calm.log.times};
  Vector x = rows.row(0).head(d);
  for (int t = 0; t < kRows; ++t) {
    for (int k = 0; k < d; ++k) {
      if (whole || k == plant.state)
        log.values.push_back(x[k] + noise.sensor * spread[k] * generator.normal());
    }
    log.values.push_back(rows(t, d));
    for (int part = 0; part < 4; ++part) {
      x = machine.flow(x, rows.row(t).tail(1), 0.125);
      x[d - 1] += noise.process / 2 * spread[d - 1] * generator.normal();
      x = machine.flow(x, rows.row(t).tail(1), 0.125);
    }
  }
  return log;
}

void print_row(const test::Sensed& plant, const Noise& noise, bool whole, std::uint64_t first,
               int seeds) {
  Eigen::ArrayXd covered = Eigen::ArrayXd::Zero(std::ssize(plant.machine.truth));
  int warned = 0;
  std::string example;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed) {
    FitOptions options{.integrator = Integrator::rk4};
    if (!whole) options.measured = {plant.state};
    const FitResult result =
        fit(plant.machine.model(seed), record(plant, noise, whole, seed), options);
    for (int i = 0; i < std::ssize(result.estimates); ++i) {
      const ParameterEstimate& estimate = result.estimates[i];
      covered[i] +=
          std::abs(estimate.value - plant.machine.truth[i]) <= 1.96 * estimate.standard_error ? 1
                                                                                              : 0;
    }
    if (!result.warnings.empty()) ++warned, example = result.warnings[0];
  }
  fmt::print("{:16} {:8} {:8} {:5.1f}% to {:5.1f}% {:6.1f}%  {:.70}\n", plant.machine.name,
             whole ? "all" : "one", noise.name, 100 * covered.minCoeff() / seeds,
             100 * covered.maxCoeff() / seeds, 100.0 * warned / seeds, example);
  std::fflush(stdout);
}

}  // namespace

int main(int count, char** arguments) {
  const int seeds = count > 1 ? std::stoi(arguments[1]) : 200;
  const std::uint64_t first = count > 2 ? std::stoull(arguments[2]) : 0;
  fmt::print("{:16} {:8} {:8} {:16} {:7}  a warning\n", "plant", "states", "noise", "coverage",
             "warned");
  for (const int index : {0, 1, 5}) {
    for (const bool whole : {true, false}) {
      for (const Noise& noise : std::array<Noise, 3>{
               {{"sensor", 0.03, 0}, {"process", 0, 0.01}, {"both", 0.03, 0.01}}}) {
        print_row(test::sensed_machines()[index], noise, whole, first, seeds);
      }
    }
  }
}
