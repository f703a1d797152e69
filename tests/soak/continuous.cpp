// How well the parameters of continuous plants are found, with and without a delay.
//
//   flexplore-continuous [SEEDS [FIRST_SEED]]

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <cstdio>

#include "support/machines.hpp"

namespace {

using namespace flexplore;

constexpr int kSteps = 500;

struct Seeds {
  std::uint64_t first, count;
};

/// The worst error of a parameter and of the delay, over the seeds.
std::pair<double, double> worst_errors(const test::Machine& machine, Seeds seeds, double delay,
                                       Delay told) {
  std::pair worst(0.0, 0.0);
  for (std::uint64_t seed = seeds.first; seed < seeds.first + seeds.count; ++seed) {
    Options options = machine.options();
    options.seed = seed;
    options.integrator = Integrator::adaptive;
    options.delay = told;
    Explorer explorer(machine.model(seed), options);
    test::Rig{machine, delay}.explore(explorer, kSteps);
    worst = {std::max(worst.first, machine.error(explorer.model())),
             std::max(worst.second, std::abs(explorer.delay() - delay))};
  }
  return worst;
}

/// The share of the runs under Euler in which every 95% interval holds the truth.
void print_euler(const test::Machine& machine, Seeds seeds) {
  double covered = 0, warned = 0, worst = 0;
  for (std::uint64_t seed = seeds.first; seed < seeds.first + seeds.count; ++seed) {
    Options options = machine.options();
    options.seed = seed;
    Explorer explorer(machine.model(seed), options);
    test::Rig{machine}.explore(explorer, kSteps);
    const auto [estimates, warnings] = explorer.assess();
    bool holds = true;
    for (std::size_t i = 0; i < estimates.size(); ++i) {
      holds = holds &&
              std::abs(estimates[i].value - machine.truth[i]) <= 1.96 * estimates[i].standard_error;
    }
    covered += holds ? 1 : 0;
    warned += warnings.empty() ? 0 : 1;
    worst = std::max(worst, machine.error(explorer.model()));
  }
  const auto runs = static_cast<double>(seeds.count);
  fmt::print(" {:9.2g} {:7.0f}% {:6.0f}%\n", worst, 100 * covered / runs, 100 * warned / runs);
}

}  // namespace

int main(int count, char** arguments) {
  const Seeds seeds{count > 2 ? std::stoull(arguments[2]) : 0,
                    count > 1 ? std::stoull(arguments[1]) : 5};
  fmt::print(
      "The worst relative error of a parameter, with delays given or estimated (a), and of the "
      "estimated delay in steps\n");
  fmt::print("{:16}", "plant");
  for (const char* title : {"0", "1", "2.5", "8", "0 a", "1 a", "2.5 a", "8 a", "delay"})
    fmt::print(" {:>8}", title);
  fmt::print(" {:>9} {:>8} {:>7}\n", "euler", "covered", "warned");
  for (const test::Machine& machine : test::machines()) {
    fmt::print("{:16}", machine.name);
    double worst_delay = 0;
    for (const bool given : {true, false}) {
      for (const double delay : {0.0, 1.0, 2.5, 8.0}) {
        const auto [error, late] = worst_errors(machine, seeds, delay, given ? delay : kAutoDelay);
        worst_delay = std::max(worst_delay, late);
        fmt::print(" {:8.1e}", error);
      }
    }
    fmt::print(" {:8.1e}", worst_delay);
    print_euler(machine, {seeds.first, 4 * seeds.count});
    std::fflush(stdout);
  }
}
