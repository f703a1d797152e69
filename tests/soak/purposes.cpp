// What exploring gains around a controller, and for a purpose.
//
//   flexplore-purposes nominal|focus|target [SEEDS [FIRST_SEED]]

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <string_view>

#include "support/held.hpp"
#include "support/plants.hpp"
#include "support/sensed.hpp"

namespace {

using namespace flexplore;

constexpr int kSteps = 500;
/// Assessing takes longer than a run, and the mean of so many standard errors is steady.
constexpr std::uint64_t kAssessedSeeds = 10;

struct Seeds {
  std::uint64_t first, count;
};

struct Flights {
  int up = 0;
  double log_error = 0;  ///< the mean logarithm of the standard errors
  double covered = 0;    ///< the share of the 95% intervals that hold the truth
};

Flights fly(const test::Held& held, const PolicyChoice& policy, Seeds seeds) {
  Flights result;
  const std::vector<double>& truth = held.machine.truth;
  const auto assessed = static_cast<double>(std::min(seeds.count, kAssessedSeeds) * truth.size());
  for (std::uint64_t seed = seeds.first; seed < seeds.first + seeds.count; ++seed) {
    Options options = held.options(seed);
    options.policy = policy;
    Explorer explorer(held.machine.model(seed), options);
    result.up += test::Flight{held, Generator(seed, 8)}.explore(explorer, kSteps).is_up() ? 1 : 0;
    if (seed >= seeds.first + kAssessedSeeds) continue;
    const auto estimates = explorer.estimates();
    for (std::size_t i = 0; i < truth.size(); ++i) {
      const double error = estimates[i].standard_error;
      result.log_error += std::log(std::min(error, truth[i] / 2)) / assessed;
      result.covered += std::abs(estimates[i].value - truth[i]) <= 1.96 * error ? 1 / assessed : 0;
    }
  }
  return result;
}

void print_nominal(Seeds seeds) {
  fmt::print("{:14} best hold  its errors over FLEX's, look-ahead's   up with FLEX   coverage\n",
             "plant");
  const Seeds few{seeds.first, std::min(seeds.count, kAssessedSeeds)};
  for (const test::Held& held : test::held_machines()) {
    std::pair best(HUGE_VAL, 0);
    for (const int hold : {13, 18, 25, 35, 50}) {
      best = std::min(best, {fly(held, policy::Prbs{hold}, few).log_error, hold});
    }
    const Flights flex =
        fly(held, policy::Flex{}, held.machine.name.ends_with("LQR") ? few : seeds);
    const Flights ahead = fly(held, policy::Lookahead{}, few);
    fmt::print("{:14} {:9} {:23.2f} {:13.2f} {:13} {:9.0f}%\n", held.machine.name, best.second,
               std::exp(best.first - flex.log_error), std::exp(best.first - ahead.log_error),
               flex.up, 50 * (flex.covered + ahead.covered));
    std::fflush(stdout);
  }
}

/// Prints the error with the purpose over that without, under each policy.
template <class LogError>
void print_ratios(const std::string& name, Seeds seeds, const LogError& log_error) {
  fmt::print("{:34}", name);
  for (const PolicyChoice& policy : {PolicyChoice(policy::Flex{}), {policy::Lookahead{}}}) {
    double plain = 0, aimed = 0;
    for (std::uint64_t seed = seeds.first; seed < seeds.first + seeds.count; ++seed) {
      plain += log_error(policy, seed, false) / static_cast<double>(seeds.count);
      aimed += log_error(policy, seed, true) / static_cast<double>(seeds.count);
    }
    fmt::print(" {:9.2g} {:9.2g} {:5.2f}", std::exp(plain), std::exp(aimed),
               std::exp(aimed - plain));
  }
  fmt::print("\n");
  std::fflush(stdout);
}

void print_focus(Seeds seeds) {
  const auto& plants = test::sensed_machines();
  for (const auto& [plant, index] :
       {std::pair(plants[1], 2), {plants[3], 2}, {plants[4], 0}, {plants[6], 0}}) {
    const std::string name = fmt::format("theta[{}]", index);
    print_ratios(
        plant.machine.name + ", " + name, seeds,
        [&, &sensed = plant, i = index](const PolicyChoice& policy, std::uint64_t seed,
                                        bool aimed) {
          Options options = sensed.options(seed);
          options.policy = policy;
          if (aimed) options.focus = {name};
          Explorer explorer(sensed.machine.model(seed), options);
          test::Rig rig{.machine = sensed.machine, .generator = Generator(seed, 8)};
          sensed.explore(rig, explorer, kSteps);
          return std::log(explorer.estimates()[i].standard_error / sensed.machine.truth[i]);
        });
  }
}

/// The task uses a quarter of the input's range. The score is the RMS error of a network's
/// predicted change of state there, over the deviation of that change.
void print_target(Seeds seeds) {
  for (const int which : {0, 1, 4, 6}) {
    const test::Machine& machine = test::sensed_machines()[which].machine;
    test::Machine gentle = machine;
    gentle.limits.input_min[0] /= 4;
    gentle.limits.input_max[0] /= 4;
    const Log task = test::Rig{gentle}.shake(kSteps, 12).log;
    const auto d = static_cast<int>(machine.start.size());
    const Matrix points = task.points().topRows(kSteps - 1);
    const Matrix changes = task.points().bottomLeftCorner(kSteps - 1, d) - points.leftCols(d);
    const Vector sizes = changes.colwise().norm() / std::sqrt(kSteps);
    std::vector<double> input_scale, output_scale;
    for (const auto column : points.colwise())
      input_scale.push_back(4 * column.norm() / std::sqrt(kSteps));
    for (const double size : sizes) output_scale.push_back(4 * size / machine.dt);

    print_ratios(
        machine.name, seeds, [&](const PolicyChoice& policy, std::uint64_t seed, bool aimed) {
          Options options = machine.options();
          options.policy = policy;
          options.seed = seed;
          if (aimed) options.target = task.values;
          Explorer explorer(
              test::network(d, 1, {16}, seed, Engine::compiled, input_scale, output_scale),
              options);
          test::Rig rig{.machine = machine, .generator = Generator(seed, 8)};
          for (int t = 0; t < kSteps; ++t) {
            rig.x +=
                sizes.unaryExpr([&](double size) { return 0.05 * size * rig.generator.normal(); });
            rig.explore(explorer, 1);
          }
          Matrix rates(points.rows(), d);
          explorer.model().predict(points, rates);
          const Matrix errors = (machine.dt * rates - changes) * sizes.cwiseInverse().asDiagonal();
          return std::log(errors.squaredNorm() / static_cast<double>(errors.size())) / 2;
        });
  }
}

}  // namespace

int main(int count, char** arguments) {
  const std::string_view what = count > 1 ? arguments[1] : "nominal";
  const Seeds seeds{count > 3 ? std::stoull(arguments[3]) : 0,
                    count > 2 ? std::stoull(arguments[2]) : 10};
  if (what == "nominal") return print_nominal(seeds), 0;
  fmt::print("{:34} FLEX: plain, aimed, ratio  look-ahead: the same\n", "plant");
  what == "focus" ? print_focus(seeds) : print_target(seeds);
}
