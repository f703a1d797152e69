#include "zoo/samples.hpp"

#include <array>

namespace flexplore::systems {

ZooSamples sample_run(const ZooPlant& plant, Excitation excitation, int steps,
                      Generator& generator) {
  Vector x = plant.start(), u(std::ssize(plant.inputs));
  ZooSamples run{Matrix(steps, x.size() + u.size()), Matrix(steps, x.size())};
  for (int t = 0; t < steps; ++t) {
    for (Eigen::Index j = 0; j < u.size() && t % excitation.hold == 0; ++j) {
      const double share = excitation.binary ? generator.below(2) : generator.uniform(0, 1);
      u[j] = std::lerp(plant.inputs[j].low, plant.inputs[j].high, share);
    }
    const Vector next = plant.advance(x, u);
    run.points.row(t) << x.transpose(), u.transpose();
    run.rates.row(t) = (next - x) / plant.dt;
    x = next;
  }
  return run;
}

ZooSamples test_samples(const ZooPlant& plant) {
  constexpr std::array<Excitation, 3> kKinds{{{1, false}, {kZooHold, false}, {kZooHold, true}}};
  constexpr int kRuns = 2 * kKinds.size();
  Generator generator(0, 103);  // a stream that no run has
  const Eigen::Index d = std::ssize(plant.states), rows = Eigen::Index{kRuns} * kZooSteps;
  ZooSamples all{Matrix(rows, d + std::ssize(plant.inputs)), Matrix(rows, d)};
  for (int i = 0; i < kRuns; ++i) {
    const ZooSamples run = sample_run(plant, kKinds.at(i % kKinds.size()), kZooSteps, generator);
    all.points.middleRows(i * kZooSteps, kZooSteps) = run.points;
    all.rates.middleRows(i * kZooSteps, kZooSteps) = run.rates;
  }
  return all;
}

double relative_error(const ZooSamples& samples, const Matrix& predicted) {
  double sum = 0;
  for (Eigen::Index k = 0; k < predicted.cols(); ++k) {
    const auto truth = samples.rates.col(k).array();
    sum +=
        (predicted.col(k).array() - truth).square().sum() / (truth - truth.mean()).square().sum();
  }
  return sum / static_cast<double>(predicted.cols());
}

}  // namespace flexplore::systems
