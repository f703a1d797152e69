#include "fit/simulation.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "support/angles.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr std::size_t kBatch = 256;
/// The forward sweep takes fewer windows at once if their sensitivities would exceed this.
constexpr std::size_t kMostSensitivities = 1 << 18;
/// The |e|^2 at which a window has run away.
constexpr double kRunaway = 1e12;

}  // namespace

void write_point(const Log& log, std::int64_t row, std::int64_t since, const Pairing& pairing,
                 VectorOut point) {
  const Index d = std::ssize(log.columns.states);
  const Index m = std::ssize(log.columns.inputs);
  const auto rows = log.points();
  point.head(d) = rows.row(row).head(d);
  for (int i = 0; i < pairing.count; ++i) {
    point.segment(d + i * m, m) = rows.row(std::max(since, row - pairing.first - i)).tail(m);
  }
  if (pairing.open) point[point.size() - 1] = static_cast<double>(row - since + 1);
}

Simulation::Simulation(const Dynamics& dynamics, double delay, const Log& log,
                       const std::vector<int>& angles, Windows windows)
    : dynamics_(dynamics.with(Pairing::fixed(delay))),
      model_(dynamics.model()),
      log_(log),
      angles_(angles),
      states_(model_.states()),
      windows_(std::move(windows)),
      good_steps_(windows_.size()),
      simulated_(states_, count_steps(windows_)),
      errors_(states_, simulated_.cols()),
      window_losses_(windows_.size()),
      inverse_scale_(states_) {
  std::ranges::stable_sort(windows_, std::greater(), &Window::steps);
  std::int64_t column = 0;
  for (const Window& window : windows_) {
    offsets_.push_back(column);
    for (int k = 1; k <= window.steps; ++k) {
      difference(measured(window.first), window.first + k, errors_.col(column++));
    }
  }
  for (int i = 0; i < states_; ++i) {
    const double error = Vector(errors_.row(i)).stableNorm() / std::sqrt(column);
    rmse_no_model_.push_back(error);
    inverse_scale_[i] = std::isnormal(error) ? 1 / error : 1;
  }
}

double Simulation::loss(VectorIn values) {
  const int n = model_.parameter_count();
  try {
    model_.set_parameters(values.head(n));
  } catch (const BadInput&) {
    return HUGE_VAL;
  }
  delay_is_free_ = values.size() > n;
  if (delay_is_free_) {
    // Both inputs stand in a row even at a whole delay, for the slope.
    dynamics_ =
        dynamics_.with({.delay = values[n], .first = static_cast<int>(values[n]), .count = 2});
  }
  for (std::size_t begin = 0; begin < windows_.size(); begin += kBatch) {
    simulate(begin, std::min(begin + kBatch, windows_.size()));
  }
  return window_losses_.sum();
}

std::vector<std::size_t> Simulation::alive(std::size_t begin, std::size_t end, int k) const {
  std::vector<std::size_t> windows;
  for (std::size_t w = begin; w < end; ++w) {
    if (good_steps_[w] > k) windows.push_back(w);
  }
  return windows;
}

Simulation::Front Simulation::front(const std::vector<std::size_t>& windows, int k) const {
  Front at{Matrix(windows.size(), dynamics_.columns()), {}};
  Vector point(dynamics_.columns());
  for (const std::size_t w : windows) {
    const std::int64_t row = windows_[w].first + k;
    write_point(log_, row, windows_[w].since, dynamics_.pairing(), point);
    point.head(states_) = simulated_.col(offsets_[w] + k);
    at.points.row(std::ssize(at.durations)) = point;
    at.durations.push_back(log_.times[row + 1] - log_.times[row]);
  }
  return at;
}

void Simulation::simulate(std::size_t begin, std::size_t end) {
  for (std::size_t w = begin; w < end; ++w) {
    simulated_.col(offsets_[w]) = measured(windows_[w].first);
    good_steps_[w] = windows_[w].steps;
    window_losses_[w] = 0;
  }
  Vector x(states_), error(states_);
  for (int k = 0; k < windows_[begin].steps; ++k) {
    const std::vector<std::size_t> windows = alive(begin, end, k);
    Front at = front(windows, k);
    dynamics_.advance(at.points, at.points.leftCols(states_), at.durations);
    for (Index i = 0; i < at.points.rows(); ++i) {
      const std::size_t w = windows[i];
      const std::int64_t row = windows_[w].first + k + 1, column = offsets_[w] + k;
      x = at.points.row(i).head(states_);
      difference(x, row, error);
      errors_.col(column) = error.cwiseProduct(inverse_scale_);
      const double squared = errors_.col(column).squaredNorm();
      if (!(squared < kRunaway)) {
        good_steps_[w] = k;
        window_losses_[w] += (windows_[w].steps - k) * std::log1p(kRunaway);
        continue;
      }
      window_losses_[w] += std::log1p(squared);
      // The model sees an angle on the same turn as the log has it.
      if (k + 1 < windows_[w].steps) simulated_.col(column + 1) = measured(row) + error;
    }
  }
  window_losses_.segment(begin, end - begin) /= static_cast<double>(2 * errors_.cols());
}

std::vector<double> Simulation::rmse() const {
  const bool ran_away = !std::ranges::equal(good_steps_, windows_, {}, {}, &Window::steps);
  std::vector<double> result(states_, HUGE_VAL);
  for (int i = 0; i < states_ && !ran_away; ++i) {
    result[i] = errors_.row(i).norm() / std::sqrt(errors_.cols()) / inverse_scale_[i];
  }
  return result;
}

Matrix Simulation::delay_slopes(const Front& at) {
  Matrix rates(at.points.rows(), states_);
  Matrix slopes = rates;
  dynamics_.predict(at.points, rates, at.durations);
  dynamics_.delay_slopes(at.points, rates, slopes, at.durations);
  return Vector::Map(at.durations.data(), rates.rows()).asDiagonal() * slopes;
}

void Simulation::gradient(Vector& gradient) {
  const int n = model_.parameter_count();
  gradient.setZero(n + (delay_is_free_ ? 1 : 0));
  Vector part(gradient.size());
  for (std::size_t begin = 0; begin < windows_.size(); begin += kBatch) {
    const std::size_t end = std::min(begin + kBatch, windows_.size());
    Matrix pulls = Matrix::Zero(end - begin, states_);  // the slope of the loss in each state
    for (int k = windows_[begin].steps - 1; k >= 0; --k) {
      std::vector<std::size_t> windows = alive(begin, end, k);
      std::erase_if(windows, [&](std::size_t w) { return !pulls.row(w - begin).allFinite(); });
      Matrix seeds(windows.size(), states_);
      for (Index i = 0; i < seeds.rows(); ++i) {
        const auto error = errors_.col(offsets_[windows[i]] + k);
        seeds.row(i) = pulls.row(windows[i] - begin) +
                       error.cwiseProduct(inverse_scale_).transpose() / (1 + error.squaredNorm());
      }
      const Front at = front(windows, k);
      part.setZero();
      if (delay_is_free_) part[n] = delay_slopes(at).cwiseProduct(seeds).sum();
      dynamics_.pull_back(at.points, at.durations, seeds, part.head(n));
      if (part.allFinite()) gradient += part / static_cast<double>(errors_.cols());
      for (Index i = 0; i < seeds.rows(); ++i) pulls.row(windows[i] - begin) = seeds.row(i);
    }
  }
}

void Simulation::normal_equations(Vector& gradient, Matrix& curvature) {
  const int n = model_.parameter_count();
  const int size = n + (delay_is_free_ ? 1 : 0);
  const Index d = states_;
  const double share = 1 / static_cast<double>(errors_.cols());
  gradient.setZero(size);
  curvature.setZero(size, size);
  const std::size_t batch = std::clamp<std::size_t>(kMostSensitivities / (size * d), 1, kBatch);
  for (std::size_t begin = 0; begin < windows_.size(); begin += batch) {
    const std::size_t end = std::min(begin + batch, windows_.size());
    Matrix sensitivities = Matrix::Zero(size, (end - begin) * d);  // a column for each state
    for (int k = 0; k < windows_[begin].steps; ++k) {
      const std::vector<std::size_t> windows = alive(begin, end, k);
      const Front at = front(windows, k);
      Matrix rows(size, at.points.rows() * d);
      Matrix by_state(rows.cols(), d);
      dynamics_.jacobians(at.points, at.durations, rows.topRows(n), by_state);
      if (delay_is_free_) rows.row(n) = delay_slopes(at).transpose().reshaped().transpose();
      for (Index i = 0; i < at.points.rows(); ++i) {
        auto own = rows.middleCols(i * d, d);
        auto sensitivity = sensitivities.middleCols((windows[i] - begin) * d, d);
        if (k > 0) own += sensitivity.lazyProduct(by_state.middleRows(i * d, d).transpose());
        sensitivity = own;
        const auto error = errors_.col(offsets_[windows[i]] + k);
        const double weight = 1 / std::sqrt(1 + error.squaredNorm());
        own = weight * sensitivity * inverse_scale_.asDiagonal();
        if (!std::isfinite(own.squaredNorm())) own.setZero();
        gradient += share * weight * own.lazyProduct(error);
      }
      if (!windows.empty()) curvature.selfadjointView<Eigen::Lower>().rankUpdate(rows, share);
    }
  }
}

void Simulation::difference(VectorIn x, std::int64_t row, VectorOut error) const {
  error = x - measured(row);
  for (const int i : angles_) error[i] = wrapped(error[i]);
}

Eigen::Map<const Vector> Simulation::measured(std::int64_t row) const {
  return {log_.values.data() + row * (states_ + model_.inputs()), states_};
}

}  // namespace flexplore::detail
