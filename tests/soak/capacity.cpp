// What the paper's networks can reach at all: each is fitted on its score's own grid, by
// Levenberg-Marquardt from several starts.

#include <fmt/format.h>

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>

#include "systems/benchmark.hpp"

namespace {

using flexplore::Matrix;
using flexplore::Model;
using flexplore::Vector;
using flexplore::systems::Probe;

constexpr int kStarts = 5, kIterations = 300, kFitted = 1500;

double fit_on_grid(Model model, const Probe& probe) {
  flexplore::Generator generator(0);
  const Eigen::Index d = model.states(), n = model.parameter_count();
  Matrix points(kFitted, probe.points().cols()), truth(kFitted, d);
  for (int i = 0; i < kFitted; ++i) {
    const int row = generator.below(static_cast<int>(probe.points().rows()));
    points.row(i) = probe.points().row(row);
    truth.row(i) = probe.truth().row(row);
  }
  Matrix errors(kFitted, d), features(n, 2 * kFitted);
  const auto loss = [&] {
    model.predict(points, errors);
    errors -= truth;
    return errors.squaredNorm();
  };
  double damping = kFitted;
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    const double before = loss();
    const Vector theta = model.parameters();
    model.features(points, features);
    Matrix residuals(2, kFitted);  // of the two accelerations, which alone have features
    residuals << errors.col(1).transpose(), errors.col(3).transpose();
    const Vector gradient = features * residuals.reshaped();
    Matrix curvature = Matrix::Zero(n, n);
    curvature.selfadjointView<Eigen::Lower>().rankUpdate(features);
    for (; damping < 1e12; damping *= 4) {
      model.set_parameters(theta -
                           (curvature + damping * Matrix::Identity(n, n)).llt().solve(gradient));
      if (loss() < before) break;
    }
    damping /= 3;
  }
  return probe.mean_square(model);
}

}  // namespace

int main() {
  for (const auto make : {flexplore::systems::make_cartpole, flexplore::systems::make_arm}) {
    double best = HUGE_VAL;
    for (int seed = 0; seed < kStarts; ++seed) {
      const auto system = make(seed);
      best = std::min(
          best, fit_on_grid(system->make_model(flexplore::Engine::automatic), *system->probe()));
    }
    fmt::print("{}: {:.3g}\n", make(0)->description().name, best);
  }
}
