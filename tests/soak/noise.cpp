// What measurement noise does to online exploration, and what smoothing and a fit win back.
//
//   flexplore-noise [FIRST_SEED]

#include <fmt/format.h>

#include <algorithm>
#include <cstdio>
#include <string>

#include "flexplore/explorer.hpp"
#include "flexplore/fit.hpp"
#include "flexplore/generator.hpp"
#include "logs/pendulum.hpp"

namespace {

using namespace flexplore;
namespace pendulum = test::logged_pendulum;

constexpr double kDt = 0.01, kGamma = 2;
constexpr int kSteps = 2000, kSeeds = 11;

/// The distance to the true parameters, in percent of their norm.
double error(const Model& model) {
  const Eigen::Vector3d truth(pendulum::kTruth.data());
  return 100 * (model.parameters() - truth).norm() / truth.norm();
}

/// Explores with this much noise on each sensor, and returns what a log of the run would hold.
Log explore(Model model, const Options& options, double noise) {
  model.set_parameters(Vector::Zero(3));
  Explorer explorer(model, options);
  Generator sensor(options.seed, 1);
  Log log = pendulum::empty_log();
  Vector x = Vector::Zero(2);
  for (int step = 0; step < kSteps; ++step) {
    Vector measured = x;
    for (double& value : measured) value += noise * sensor.normal();
    const double u = explorer.step(measured)[0];
    pendulum::add_row(log, step * kDt, measured, u);
    pendulum::advance(x, u, kDt);
  }
  return log;
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return values[values.size() / 2];
}

}  // namespace

int main(int count, char** arguments) {
  const std::uint64_t first_seed = count > 1 ? std::stoull(arguments[1]) : 0;
  const Model model = pendulum::physical_model();
  const std::vector<std::pair<const char*, LearnerChoice>> learners{
      {"adam", learner::Adam{}}, {"least-squares", learner::LeastSquares{}}};
  fmt::print("| learner | noise | no smoothing | smoothing 5 | smoothing 20 | fit of the log |\n");
  fmt::print("| --- | --- | --- | --- | --- | --- |\n");
  for (const auto& [name, learner] : learners) {
    for (const double noise : {0.0, 0.01, 0.1}) {
      fmt::print("| {} | {} |", name, noise);
      std::vector<double> fitted;
      for (const int smoothing : {1, 5, 20}) {
        std::vector<double> online;
        for (std::uint64_t seed = first_seed; seed < first_seed + kSeeds; ++seed) {
          const Log log = explore(model,
                                  {.dt = kDt,
                                   .gamma = kGamma,
                                   .learner = learner,
                                   .smoothing = smoothing,
                                   .seed = seed},
                                  noise);
          online.push_back(error(model));
          if (smoothing > 1) continue;
          fit(model, log);
          fitted.push_back(error(model));
        }
        fmt::print(" {:.2f} |", median(online));
      }
      fmt::print(" {:.2f} |\n", median(fitted));
      std::fflush(stdout);
    }
  }
}
