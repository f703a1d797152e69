// Designed inputs against a binary signal, the errors that they promise, and the time to plan.
//
//   flexplore-design errors|bounds|time [FIRST_SEED]

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <ctime>
#include <map>
#include <string_view>

#include "design/played.hpp"
#include "flexplore/fit.hpp"
#include "support/plants.hpp"

namespace {

using namespace flexplore;
using test::Machine;
using test::Sensed;

constexpr int kSteps = 1000, kOtherPlants = 5, kFits = 100, kBoundedPlants = 200;
constexpr std::array kHolds{5, 10, 14, 20, 28, 40, 60, 100};
constexpr int kBinaryDraws = 5;

double seconds() { return static_cast<double>(std::clock()) / CLOCKS_PER_SEC; }

/// One of the machine's substeps is exact to far more digits than the figures have.
Sensed quick(Sensed plant) {
  plant.machine.substeps = 1;
  return plant;
}

/// The median over some draws, at the hold that is best for this very plant.
double best_binary(const Sensed& plant, std::uint64_t seed) {
  double best = HUGE_VAL;
  for (const int hold : kHolds) {
    std::array<double, kBinaryDraws> errors{};
    for (int i = 0; i < kBinaryDraws; ++i) {
      errors[i] = test::geometric_mean(test::error_bounds(
          plant, test::binary_signal(plant.machine, kSteps, hold, seed * kBinaryDraws + i)));
      if (std::isnan(errors[i])) errors[i] = HUGE_VAL;
    }
    std::ranges::sort(errors);
    best = std::min(best, errors[kBinaryDraws / 2]);
  }
  return best;
}

/// Each fit starts 20% off, has its own noise, and is not told its size. One that ends ten promised
/// errors away is counted, and left out.
void print_promise(const Sensed& plant, const Design& plan, std::uint64_t first) {
  const test::Rig rig = test::played(plant.machine, plan.inputs());
  const auto truth = Vector::Map(plant.machine.truth.data(), std::ssize(plant.machine.truth));
  const Vector promised = test::promised(plan);
  Vector squares = Vector::Zero(truth.size());
  int lost = 0;
  for (std::uint64_t seed = first; seed < first + kFits; ++seed) {
    const Model model = test::true_model(test::mistaken(plant, 0.2, seed).machine);
    fit(model, plant.log_of(rig, seed), {.integrator = Integrator::rk4, .measured = {plant.state}});
    const Vector misses = (model.parameters() - truth).cwiseQuotient(promised).cwiseAbs2();
    if (misses.maxCoeff() < 100) {
      squares += misses;
    } else {
      ++lost;
    }
  }
  const Vector ratios = (squares / (kFits - lost)).cwiseSqrt().cwiseInverse();
  fmt::print(" {:10.2f} to {:4.2f} {:5}  {}\n", ratios.minCoeff(), ratios.maxCoeff(), lost,
             fmt::join(plan.warnings, "; "));
}

/// Gains are by the Cramer-Rao bound of the machine's own simulation. Each plan is played on its
/// model's own plant, and on some that are 20% off in every parameter.
void print_errors(std::uint64_t first) {
  fmt::print("{:16} {:>7} {:>6} {:>8} {:>6} {:>18} {:>5}\n", "plant", "seconds", "gain", "20% off",
             "worst", "promised over seen", "lost");
  Vector exact(test::sensed_machines().size()), off = exact;
  for (int k = 0; k < exact.size(); ++k) {
    const Sensed plant = quick(test::sensed_machines()[k]);
    const double before = seconds();
    const Design plan = design(test::true_model(plant.machine), test::design_options(plant, first),
                               {.steps = kSteps});
    const double time = seconds() - before;
    const auto gain = [&](const Sensed& real, std::uint64_t seed) {
      return best_binary(real, seed) /
             test::geometric_mean(test::error_bounds(real, plan.inputs()));
    };
    Vector gains(kOtherPlants);
    for (int i = 0; i < kOtherPlants; ++i)
      gains[i] = gain(test::mistaken(plant, 0.2, first + i), first + i);
    exact[k] = gain(plant, first);
    off[k] = test::geometric_mean(gains);
    fmt::print("{:16} {:7.1f} {:6.2f} {:8.2f} {:6.2f}", plant.machine.name, time, exact[k], off[k],
               gains.minCoeff());
    print_promise(plant, plan, first);
    std::fflush(stdout);
  }
  fmt::print("{:24} {:6.2f} {:8.2f}\n", "geometric mean", test::geometric_mean(exact),
             test::geometric_mean(off));
}

/// The sensor's state may go half as far from the start as a binary signal takes it. In half of the
/// other plants' parameters, the error is the whole 20%.
void print_bounds(std::uint64_t first) {
  fmt::print("{:16} {:>7} {:>11} {:>15}\n", "plant", "seconds", "plants out", "furthest reach");
  for (const int index : {0, 3, 5}) {
    const Sensed plant = quick(test::sensed_machines()[index]);
    const Model model = test::true_model(plant.machine);
    const double start = plant.machine.start[plant.state];
    const auto reach = [&](const Machine& machine, const Matrix& inputs) {
      const test::Rig rig = test::played(machine, inputs);
      return (rig.log.points().col(plant.state).array() - start).abs().maxCoeff();
    };
    const double room =
        reach(plant.machine, test::binary_signal(plant.machine, kSteps / 2, 20, first)) / 2;
    Options options = test::design_options(plant, first);
    options.limits.state_min.assign(model.states(), -HUGE_VAL);
    options.limits.state_max.assign(model.states(), HUGE_VAL);
    options.limits.state_min[plant.state] = start - room;
    options.limits.state_max[plant.state] = start + room;
    const double before = seconds();
    const Design plan = design(model, options, {.steps = kSteps / 2});
    const double time = seconds() - before;
    Vector reaches(kBoundedPlants);
    for (int i = 0; i < kBoundedPlants; ++i) {
      Machine real = plant.machine;
      Generator generator(first + i, 6);
      for (double& value : real.truth) value *= std::clamp(generator.uniform(0.6, 1.4), 0.8, 1.2);
      reaches[i] = reach(real, plan.inputs()) / room;
    }
    fmt::print("{:16} {:7.1f} {:11} {:15.3f}  {}\n", plant.machine.name, time,
               (reaches.array() > 1).count(), reaches.maxCoeff(), fmt::join(plan.warnings, "; "));
    std::fflush(stdout);
  }
}

void print_times(std::uint64_t seed) {
  const auto time = [&](const Sensed& plant, const Model& model, const char* kind, int steps) {
    const double before = seconds();
    design(model, test::design_options(plant, seed), {.steps = steps});
    fmt::print("{:16} {:10} {:6} steps {:6.1f} s\n", plant.machine.name, kind, steps,
               seconds() - before);
    std::fflush(stdout);
  };
  const Sensed& pendulum = test::sensed_machines()[0];
  for (const int steps : {kSteps, 4 * kSteps})
    time(pendulum, test::true_model(pendulum.machine), "physical", steps);
  time(pendulum, test::network(2, 1, {16}), "3-16-2", kSteps);
}

}  // namespace

int main(int count, char** arguments) {
  const std::map<std::string_view, void (*)(std::uint64_t)> tables{
      {"errors", print_errors}, {"bounds", print_bounds}, {"time", print_times}};
  if (count < 2 || !tables.contains(arguments[1])) {
    fmt::print(stderr, "usage: flexplore-design errors|bounds|time [FIRST_SEED]\n");
    return 2;
  }
  tables.at(arguments[1])(count > 2 ? std::stoull(arguments[2]) : 0);
}
