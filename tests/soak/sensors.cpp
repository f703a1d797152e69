// How well the parameters of continuous plants are found from one noisy sensor.
//
//   flexplore-sensors estimates|inputs|speed [SEEDS [FIRST_SEED]]

#include <fmt/format.h>

#include <cmath>
#include <cstdio>
#include <string_view>

#include "experiment/rig.hpp"
#include "registry/registry.hpp"
#include "speed/stopwatch.hpp"
#include "support/sensed.hpp"

namespace {

using namespace flexplore;

constexpr int kSteps = 500;
/// A run has converged if no parameter is off by more than this many times its bound, or by more
/// than this share of itself if that is more.
constexpr double kConverged = 5, kConvergedShare = 0.005;

struct Run {
  Eigen::ArrayXd errors, bounds, standard_errors;
  bool warned = false;
};

Run run(const test::Sensed& plant, const PolicyChoice& policy, std::uint64_t seed, bool bounded) {
  Options options = plant.options(seed);
  options.policy = policy;
  Explorer explorer(plant.machine.model(seed), options);
  test::Rig rig{.machine = plant.machine, .generator = Generator(seed, 8)};
  plant.explore(rig, explorer, kSteps);
  const auto truth = Vector::Map(plant.machine.truth.data(), std::ssize(plant.machine.truth));
  Run result{explorer.model().parameters() - truth, bounded ? plant.bound(rig) : Vector(truth),
             truth};
  const Assessment assessment = explorer.assess();
  for (int i = 0; i < truth.size(); ++i)
    result.standard_errors[i] = assessment.estimates[i].standard_error;
  result.warned = !assessment.warnings.empty();
  return result;
}

void print_estimates(const test::Sensed& plant, const PolicyChoice& policy, std::uint64_t first,
                     int seeds) {
  Eigen::ArrayXd squares = Eigen::ArrayXd::Zero(std::ssize(plant.machine.truth));
  Eigen::ArrayXd covered = squares, bounds = squares;
  const auto truth = Eigen::ArrayXd::Map(plant.machine.truth.data(), squares.size());
  double converged = 0, warned = 0;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed) {
    const Run result = run(plant, policy, seed, true);
    covered += (result.errors.abs() <= 1.96 * result.standard_errors).cast<double>();
    warned += result.warned ? 1 : 0;
    if (!(result.errors.abs() <= (kConverged * result.bounds).max(kConvergedShare * truth)).all())
      continue;
    converged += 1;
    squares += result.errors.square();
    bounds += result.bounds.square();
  }
  fmt::print(" {:8.1f}% {:11.2f} {:6.1f}% to {:5.1f}% {:6.1f}%\n", 100 * converged / seeds,
             std::sqrt((squares / bounds).maxCoeff()), 100 * covered.minCoeff() / seeds,
             100 * covered.maxCoeff() / seeds, 100 * warned / seeds);
}

/// The mean logarithm of the standard errors.
double log_error(const test::Sensed& plant, const PolicyChoice& policy, std::uint64_t first,
                 int seeds) {
  double sum = 0;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed)
    sum += run(plant, policy, seed, false).standard_errors.log().mean();
  return sum / seeds;
}

/// The median step of two states, one sensor and five parameters, beside the cartpole's default.
void print_speed() {
  const auto median = [](std::vector<double> values) {
    return measure::quantile(std::move(values), 0.5);
  };
  std::vector<double> ratios;
  for (std::uint64_t round = 0; round < 15; ++round) {
    const auto cartpole = systems::make_system("cartpole", round);
    Explorer plain(cartpole->make_model(Engine::compiled), cartpole->description().options);
    experiment::Rig track(*cartpole);
    const Vector* u = nullptr;
    const double base = median(speed::times_of(
        kSteps, [&] { u = &plain.step(track.state(), track.feedback()); },
        [&] { track.apply(*u); }));

    const test::Sensed& servo = test::sensed_machines()[4];
    Explorer explorer(servo.machine.model(round), servo.options(round));
    test::Rig rig{servo.machine};
    Vector reading = Vector::Zero(1);
    const double own = median(speed::times_of(
        kSteps, [&] { u = &explorer.step(reading); },
        [&] {
          rig.step([&](const Vector& /*x*/) { return *u; });
          reading[0] = rig.x[0] + servo.noise * rig.generator.normal();
        }));
    ratios.push_back(own / base);
  }
  fmt::print("a FLEX step with RK4 takes {:.2f} default cartpole steps\n", median(ratios));
}

}  // namespace

int main(int count, char** arguments) {
  if (count > 1 && arguments[1] == std::string_view("speed")) return print_speed(), 0;
  const bool inputs = count > 1 && arguments[1] == std::string_view("inputs");
  const int seeds = count > 2 ? std::stoi(arguments[2]) : 200;
  const std::uint64_t first = count > 3 ? std::stoull(arguments[3]) : 0;
  fmt::print(
      fmt::runtime(inputs ? "{:16} best hold  errors under it over those of FLEX, look-ahead\n"
                          : "{:16} converged  worst RMS/bound   coverage      warned\n"),
      "plant");
  double log_ratios = 0;
  for (const test::Sensed& plant : test::sensed_machines()) {
    if (inputs) {
      std::pair best(HUGE_VAL, 0);
      for (const int hold : {6, 9, 13, 18, 25, 35, 50}) {
        best = std::min(best, {log_error(plant, policy::Prbs{hold}, first, seeds), hold});
      }
      const double ahead = best.first - log_error(plant, policy::Lookahead{}, first, seeds);
      fmt::print("{:16} {:9} {:8.2f} {:8.2f}\n", plant.machine.name, best.second,
                 std::exp(best.first - log_error(plant, policy::Flex{}, first, seeds)),
                 std::exp(ahead));
      log_ratios += ahead;
    } else {
      fmt::print("{:16}", plant.machine.name);
      print_estimates(plant, policy::Flex{}, first, seeds);
    }
    std::fflush(stdout);
  }
  if (inputs) {
    fmt::print("geometric mean for look-ahead: {:.2f}\n",
               std::exp(log_ratios / static_cast<double>(test::sensed_machines().size())));
  }
}
