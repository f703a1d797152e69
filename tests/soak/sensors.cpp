// How well the parameters of continuous plants are found from one noisy sensor.
//
//   flexplore-sensors estimates|inputs [SEEDS [FIRST_SEED]]

#include <fmt/core.h>

#include <cmath>
#include <cstdio>
#include <string_view>

#include "support/sensed.hpp"

namespace {

using namespace flexplore;

constexpr int kSteps = 500;
/// A run has converged if no parameter is off by more than this many times its bound.
constexpr double kConverged = 5;

struct Run {
  Eigen::ArrayXd errors, bounds, standard_errors;
  bool warned = false;
};

Run run(const test::Sensed& plant, const PolicyChoice& policy, std::uint64_t seed, bool assessed) {
  Options options = plant.options(seed);
  options.policy = policy;
  options.integrator = Integrator::rk4;
  Explorer explorer(plant.machine.model(seed), options);
  test::Rig rig{.machine = plant.machine, .generator = Generator(seed, 8)};
  plant.explore(rig, explorer, kSteps);
  const auto truth = Vector::Map(plant.machine.truth.data(), std::ssize(plant.machine.truth));
  Run result{explorer.model().parameters() - truth, plant.bound(rig), truth};
  if (!assessed) return result;
  const Assessment assessment = explorer.assess();
  for (int i = 0; i < truth.size(); ++i)
    result.standard_errors[i] = assessment.estimates[i].standard_error;
  result.warned = !assessment.warnings.empty();
  return result;
}

void print_estimates(const test::Sensed& plant, const PolicyChoice& policy, std::uint64_t first,
                     int seeds) {
  Eigen::ArrayXd squares = Eigen::ArrayXd::Zero(std::ssize(plant.machine.truth));
  Eigen::ArrayXd covered = squares;
  double converged = 0, warned = 0;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed) {
    const Run result = run(plant, policy, seed, true);
    covered += (result.errors.abs() <= 1.96 * result.standard_errors).cast<double>();
    warned += result.warned ? 1 : 0;
    if (!(result.errors.abs() <= kConverged * result.bounds).all()) continue;
    converged += 1;
    squares += (result.errors / result.bounds).square();
  }
  fmt::print(" {:8.1f}% {:11.2f} {:6.1f}% to {:5.1f}% {:6.1f}%\n", 100 * converged / seeds,
             std::sqrt(squares.maxCoeff() / converged), 100 * covered.minCoeff() / seeds,
             100 * covered.maxCoeff() / seeds, 100 * warned / seeds);
}

/// The mean logarithm of the standard errors that the inputs allow.
double log_error(const test::Sensed& plant, const PolicyChoice& policy, std::uint64_t first,
                 int seeds) {
  double sum = 0;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed)
    sum += run(plant, policy, seed, false).bounds.log().mean();
  return sum / seeds;
}

}  // namespace

int main(int count, char** arguments) {
  const bool inputs = count > 1 && arguments[1] == std::string_view("inputs");
  const int seeds = count > 2 ? std::stoi(arguments[2]) : 200;
  const std::uint64_t first = count > 3 ? std::stoull(arguments[3]) : 0;
  fmt::print(
      fmt::runtime(inputs ? "{:16} best hold  errors under it over those of FLEX, look-ahead\n"
                          : "{:16} policy    converged  worst RMS/bound   coverage      warned\n"),
      "plant");
  double log_ratios = 0;
  for (const test::Sensed& plant : test::sensed_machines()) {
    if (inputs) {
      std::pair best(HUGE_VAL, 0);
      for (const int hold : {2, 4, 6, 9, 13, 18, 25, 35, 50, 70}) {
        best = std::min(best, {log_error(plant, policy::Prbs{hold}, first, seeds), hold});
      }
      const double ahead = best.first - log_error(plant, policy::Lookahead{}, first, seeds);
      fmt::print("{:16} {:9} {:8.2f} {:8.2f}\n", plant.machine.name, best.second,
                 std::exp(best.first - log_error(plant, policy::Flex{}, first, seeds)),
                 std::exp(ahead));
      log_ratios += ahead;
    } else {
      fmt::print("{:16} {:9}", plant.machine.name, "flex");
      print_estimates(plant, policy::Flex{}, first, seeds);
      fmt::print("{:16} {:9}", "", "lookahead");
      print_estimates(plant, policy::Lookahead{}, first, seeds);
    }
    std::fflush(stdout);
  }
  if (inputs) {
    fmt::print("geometric mean for look-ahead: {:.2f}\n",
               std::exp(log_ratios / static_cast<double>(test::sensed_machines().size())));
  }
}
