#include "fit/simulation.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "support/angles.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kBatch = 256;
/// The |e|^2 at which a window has run away.
constexpr double kRunaway = 1e12;

}  // namespace

Simulation::Simulation(Model model, const Log& log, const std::vector<int>& angles, Windows windows)
    : model_(std::move(model)),
      log_(log),
      angles_(angles),
      states_(model_.states()),
      width_(states_ + model_.inputs()),
      windows_(std::move(windows)),
      good_steps_(windows_.size()),
      points_(Matrix::Zero(width_, count_steps(windows_))),
      errors_(states_, points_.cols()),
      state_directions_(Matrix::Identity(width_, states_)),
      inverse_scale_(states_) {
  std::ranges::stable_sort(windows_, std::greater(), &Window::steps);
  std::int64_t column = 0;
  for (const Window& window : windows_) {
    offsets_.push_back(column);
    for (int k = 1; k <= window.steps; ++k) {
      difference(measured(window.first).head(states_), window.first + k, errors_.col(column++));
    }
  }
  for (int i = 0; i < states_; ++i) {
    const double error = Vector(errors_.row(i)).stableNorm() / std::sqrt(column);
    rmse_no_model_.push_back(error);
    inverse_scale_[i] = std::isnormal(error) ? 1 / error : 1;
  }
}

double Simulation::loss(VectorIn theta) {
  try {
    model_.set_parameters(theta);
  } catch (const BadInput&) {
    return HUGE_VAL;
  }
  double sum = 0;
  for (std::size_t begin = 0; begin < windows_.size(); begin += kBatch) {
    sum += simulate(begin, std::min(begin + kBatch, windows_.size()));
  }
  return sum / static_cast<double>(2 * errors_.cols());
}

double Simulation::simulate(std::size_t begin, std::size_t end) {
  auto active = static_cast<Eigen::Index>(end - begin);
  Matrix z(active, width_), rates(active, states_);
  Vector x(states_), error(states_);
  for (std::size_t w = begin; w < end; ++w) {
    z.row(static_cast<Eigen::Index>(w - begin)) = measured(windows_[w].first);
    good_steps_[w] = 0;
  }
  double sum = 0;
  for (int k = 0; k < windows_[begin].steps; ++k) {
    while (windows_[begin + active - 1].steps <= k) --active;
    model_.predict(z.topRows(active), rates.topRows(active));
    for (Eigen::Index i = 0; i < active; ++i) {
      const std::size_t w = begin + i;
      const std::int64_t row = windows_[w].first + k, column = offsets_[w] + k;
      points_.col(column) = z.row(i);
      x = z.row(i).head(states_) + step_length(row) * rates.row(i);
      difference(x, row + 1, error);
      errors_.col(column) = error.cwiseProduct(inverse_scale_);
      const double squared = errors_.col(column).squaredNorm();
      const bool good = good_steps_[w] == k && squared < kRunaway;
      sum += std::log1p(good ? squared : kRunaway);
      // The model sees an angle on the same turn as the log has it.
      z.row(i) = measured(row + 1);
      if (good) {
        z.row(i).head(states_) += error;
        ++good_steps_[w];
      }
    }
  }
  return sum;
}

std::vector<double> Simulation::rmse() const {
  const bool ran_away = !std::ranges::equal(good_steps_, windows_, {}, {}, &Window::steps);
  std::vector<double> result(states_, HUGE_VAL);
  for (int i = 0; i < states_ && !ran_away; ++i) {
    result[i] = errors_.row(i).norm() / std::sqrt(errors_.cols()) / inverse_scale_[i];
  }
  return result;
}

void Simulation::gradient(Vector& gradient) const {
  const Eigen::Index count = errors_.cols();
  // The slope of the loss in the rate at each point.
  Matrix pulls = Matrix::Zero(states_, count);
  Matrix slopes(states_, states_);
  Vector rate(states_), pull(states_);
  for (std::size_t w = 0; w < windows_.size(); ++w) {
    pull.setZero();
    for (int k = good_steps_[w] - 1; k >= 0; --k) {
      const std::int64_t column = offsets_[w] + k;
      const auto error = errors_.col(column);
      pull += error.cwiseProduct(inverse_scale_) / (1 + error.squaredNorm());
      if (!pull.allFinite()) break;
      pulls.col(column) = step_length(windows_[w].first + k) * pull;
      if (k == 0) break;
      model_.slopes(points_.col(column), state_directions_, rate, slopes);
      pull += slopes.transpose().lazyProduct(pulls.col(column));
    }
  }

  // With targets = f - pulls, the model's loss gradient is a multiple of the sum of V' pull. The
  // pulls are brought to the size of f, so that they survive the subtraction in float.
  gradient.setZero(model_.parameter_count());
  Vector part(gradient.size());
  for (Eigen::Index begin = 0; begin < count; begin += kBatch) {
    const auto size = std::min<Eigen::Index>(kBatch, count - begin);
    const double largest = pulls.middleCols(begin, size).cwiseAbs().maxCoeff();
    if (!std::isnormal(largest)) continue;
    const Matrix z = points_.middleCols(begin, size).transpose();
    Matrix targets(size, states_);
    model_.predict(z, targets);
    const double factor = std::max(1.0, targets.cwiseAbs().maxCoeff()) / largest;
    targets -= factor * pulls.middleCols(begin, size).transpose();
    if (!targets.allFinite()) continue;
    model_.loss_gradient(z, targets, part);
    part *= static_cast<double>(targets.size()) / (2 * factor * static_cast<double>(count));
    if (part.allFinite()) gradient += part;
  }
}

void Simulation::normal_equations(Vector& gradient, Matrix& curvature) const {
  const int n = model_.parameter_count();
  const double share = 1 / static_cast<double>(errors_.cols());
  gradient.setZero(n);
  curvature.setZero(n, n);
  // Rows of the weighted Jacobian wait here, to be added in one product.
  Matrix waiting(n, states_ * (1 + kBatch / states_));
  Eigen::Index filled = 0;
  const auto add_waiting = [&] {
    curvature.selfadjointView<Eigen::Lower>().rankUpdate(waiting.leftCols(filled), share);
    filled = 0;
  };

  Matrix sensitivity(states_, n), change(states_, n), slopes(states_, states_);
  Vector rate(states_);
  for (std::size_t w = 0; w < windows_.size(); ++w) {
    sensitivity.setZero();
    for (int k = 0; k < good_steps_[w]; ++k) {
      const std::int64_t column = offsets_[w] + k;
      model_.parameter_jacobian(points_.col(column), change);
      if (k > 0) {
        model_.slopes(points_.col(column), state_directions_, rate, slopes);
        change += slopes.lazyProduct(sensitivity);
      }
      sensitivity += step_length(windows_[w].first + k) * change;
      const double weight = 1 / std::sqrt(1 + errors_.col(column).squaredNorm());
      auto rows = waiting.middleCols(filled, states_);
      rows = weight * sensitivity.transpose() * inverse_scale_.asDiagonal();
      if (!std::isfinite(rows.squaredNorm())) break;
      gradient += share * weight * rows.lazyProduct(errors_.col(column));
      filled += states_;
      if (filled == waiting.cols()) add_waiting();
    }
  }
  if (filled > 0) add_waiting();
}

void Simulation::difference(VectorIn x, std::int64_t row, VectorOut error) const {
  error = x - measured(row).head(states_);
  for (const int i : angles_) error[i] = wrapped(error[i]);
}

double Simulation::step_length(std::int64_t row) const {
  return log_.times[row + 1] - log_.times[row];
}

Eigen::Map<const Vector> Simulation::measured(std::int64_t row) const {
  return {log_.values.data() + row * width_, width_};
}

}  // namespace flexplore::detail
