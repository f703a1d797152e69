#include "design/playback.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <string>

#include "model/state.hpp"
#include "plan/search.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr std::array kStrengths{0.98, 0.96, 0.93, 0.9, 0.85, 0.8,  0.7, 0.6,
                                0.5,  0.4,  0.3,  0.2, 0.1,  0.03, 0.01};
constexpr int kSteadyInputs = 16, kComparedSteps = 64, kLongestPlannedStride = 64;
/// Of a reading's spread.
constexpr double kAssumedNoise = 0.01;
/// Of a state's change in a step. A search needs no more.
constexpr double kSearchTolerance = 1e-3;

Index finite_rows(const Matrix& path) {
  Index rows = 0;
  while (rows < path.rows() && path.row(rows).allFinite()) ++rows;
  return rows;
}

/// What does not move is as uncertain as it is large.
Vector column_spreads(const Matrix& values) {
  Vector spreads(values.cols());
  for (Index k = 0; k < values.cols(); ++k) {
    const double mean = values.col(k).mean();
    const double size = std::abs(mean) > 0 ? std::abs(mean) : 1;
    const double found = std::sqrt((values.col(k).array() - mean).square().mean());
    spreads[k] = found > 1e-9 * std::abs(mean) ? found : size;
  }
  return spreads;
}

void measure_spreads(DesignTask& task, const Matrix& path) {
  const Index rows = std::min<Index>(finite_rows(path), task.steps);
  Matrix outputs(rows, task.sensors.size());
  task.sensors.read(path.topRows(rows), outputs);
  task.spread = column_spreads(path.topLeftCorner(rows, task.d));
  task.output_spread = column_spreads(outputs.topRows(std::max<Index>(finite_rows(outputs), 1)));
}

void find_calm_input(DesignTask& task, Generator& generator) {
  std::vector<Schedule> plans;
  Matrix levels(task.m, kSteadyInputs);
  for (int i = 0; i < kSteadyInputs; ++i) {
    for (double& level : levels.col(i)) {
      level = i < 2 ? 0 : task.m == 1 ? (2 * i - 17) / 13.0 : generator.uniform(-1, 1);
    }
    task.limits.from_cube(levels.col(i));
    if (i == 0) levels.col(i) = task.limits.rest();
    plans.push_back(task.obeying(levels.col(i).replicate(1, task.steps)));
  }
  const std::vector<Matrix> paths = play(task, task.prior.origin, plans);
  if (excess_of(task, paths[0]).size <= 0) task.coast = task.options.limits.state_horizon;
  double least = HUGE_VAL;
  for (int i = 0; i < kSteadyInputs; ++i) {
    // All have the same start, so those that stay inside are told apart by where they settle.
    const double worst = excess_of(task, paths[i]).size;
    const double cost =
        worst > 0 ? worst : excess_of(task, paths[i].bottomRows(task.steps / 2)).size;
    if (cost < least) least = cost, task.calm = levels.col(i);
  }
}

/// A new input at each point stirs the fast modes.
int find_longest_stride(DesignTask& task, const Matrix& path, Generator& generator) {
  const int d = task.d;
  const Index rows = finite_rows(path);
  Matrix points(kComparedSteps, path.cols()), quick(kComparedSteps, d);
  Vector u(task.m);
  for (Index i = 0; i < kComparedSteps; ++i) {
    task.limits.draw_extreme(generator, u);
    points.row(i).head(d) = path.row(i * rows / kComparedSteps).head(d);
    points.row(i).tail(task.m) = u;
  }
  Dynamics strides(task.model, Integrator::rk4, task.options.dt);
  Matrix exact = points;
  int stride = 0;
  for (; stride < kLongestPlannedStride; ++stride) {
    const double duration = (stride + 1) * task.options.dt;
    task.dynamics.advance(exact, exact.leftCols(d));
    strides.advance(points, quick, {&duration, 1});
    for (int k = 0; k < d; ++k) {
      const double change = (exact.col(k) - points.col(k)).norm();
      if (!((quick.col(k) - exact.col(k)).norm() <= kSearchTolerance * change)) return stride;
    }
  }
  return stride;
}

}  // namespace

std::vector<Matrix> play(DesignTask& task, VectorIn theta, const std::vector<Schedule>& plans,
                         Generator* kicks) {
  const int d = task.d, m = task.m;
  const int rows = task.steps + (task.coast > 0 ? task.coast + static_cast<int>(task.delay) : 0);
  const DelayLine delay_line = DelayLine::fixed(task.delay);
  Dynamics delayed = task.dynamics.with(delay_line);
  task.model.set_parameters(theta);
  std::vector<Matrix> paths(plans.size(), Matrix(rows, d + m));
  Matrix points(plans.size(), delayed.columns());
  points.leftCols(d).rowwise() = task.start.transpose();
  for (int t = 0; t < rows; ++t) {
    for (Index c = 0; c < points.rows(); ++c) {
      const auto input = [&](int step, int j) {
        return step >= 0 && step < task.steps ? plans[c](j, step) : task.limits.rest()[j];
      };
      for (int k = 0; k < d; ++k) {
        if (!(std::abs(points(c, k)) < 1e15)) points(c, k) = std::nan("");
        paths[c](t, k) = points(c, k);
        // A point that is not finite would cost the integrator all its steps.
        if (t > 0 && std::isnan(paths[c](t - 1, k))) paths[c](t, k) = std::nan("");
      }
      if (points.row(c).head(d).hasNaN()) points.row(c).head(d) = task.start;
      for (int j = 0; j < m; ++j) {
        paths[c](t, d + j) = input(t - 1 - delay_line.lag(), j);
        for (int i = 0; i < delay_line.count; ++i)
          points(c, d + i * m + j) = input(t - delay_line.first - i, j);
      }
    }
    delayed.advance(points, points.leftCols(d));
    for (int k = 0; k < d && kicks != nullptr; ++k) {
      for (double& value : points.col(k)) value += std::sqrt(task.disturbance[k]) * kicks->normal();
    }
  }
  return paths;
}

Vector with_margin(const Vector& bounds, const Vector& start, double margin) {
  return bounds.array().isFinite().select(bounds + margin * (start - bounds), bounds);
}

Excess excess_of(const DesignTask& task, MatrixIn path, double margin) {
  const Vector low = with_margin(task.low, task.start, margin);
  const Vector high = with_margin(task.high, task.start, margin);
  Excess worst;
  for (int t = 0; t < path.rows(); ++t) {
    for (int k = 0; k < task.d; ++k) {
      const double value = path(t, k);
      if (std::isnan(value)) return {HUGE_VAL, k, t, value};
      const double size = std::max(value - high[k], low[k] - value) / task.spread[k];
      if (size > worst.size) worst = {size, k, t, value};
    }
  }
  return worst;
}

std::vector<Schedule> weakened(DesignTask& task, const Schedule& plan) {
  const Schedule calm = task.obeying(task.calm.replicate(1, task.steps));
  std::vector<Schedule> plans{plan};
  for (const double strength : kStrengths)
    plans.push_back(task.obeying(calm + strength * (plan - calm)));
  return plans;
}

Schedule random_steps(DesignTask& task, Generator& generator, double shortest, double longest) {
  Schedule plan(task.m, task.steps);
  for (int t = 0, until = 0; t < task.steps; ++t) {
    if (t < until) {
      plan.col(t) = plan.col(t - 1);
    } else {
      until = t + static_cast<int>(std::lround(log_uniform(generator, shortest, longest)));
      task.limits.draw_extreme(generator, plan.col(t));
    }
  }
  return task.obeying(plan);
}

void survey_plant(DesignTask& task) {
  // The seed is fixed, so that plans from different seeds assume the same noise.
  Generator generator(0);
  const Schedule shaking = random_steps(task, generator, 1, task.steps / 10.0);
  const Schedule resting = task.limits.rest().replicate(1, task.steps);
  std::vector<Matrix> paths = play(task, task.prior.origin, {shaking, resting});
  const std::string& thrown = state_of(task.model).source->failure;
  require(std::max(finite_rows(paths[0]), finite_rows(paths[1])) > 1,
          "the model cannot take a step from the first state{}; check {} and {}",
          thrown.empty() ? ", where its rate is not finite" : ": " + thrown, option("start"),
          option("dt"));
  measure_spreads(task, paths[0]);
  require(task.output_spread.allFinite(),
          "the model's observe is not finite at the first state; check {}", option("start"));
  task.longest_stride = find_longest_stride(task, paths[0], generator);

  if (task.has_state_bounds() || !paths[0].allFinite()) {
    find_calm_input(task, generator);
    paths = play(task, task.prior.origin, weakened(task, shaking));
    const auto inside = std::ranges::find_if(
        paths, [&](const Matrix& path) { return excess_of(task, path).size <= 0; });
    if (inside != paths.end()) measure_spreads(task, *inside);
    task.spread = task.spread.cwiseMin(task.high - task.low);
  }
  task.noise = task.prior.least_noise;
  for (Index j = 0; j < task.noise.size() && !task.prior.noise_is_given; ++j) {
    // One digit, as befits a guess.
    const double guess = kAssumedNoise * task.output_spread[j];
    const double unit = std::pow(10.0, -std::floor(std::log10(guess)));
    task.noise[j] = std::pow(std::round(guess * unit) / unit, 2);
  }
}

}  // namespace flexplore::detail
