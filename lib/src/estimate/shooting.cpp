#include "estimate/shooting.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <utility>

#include "data/samples.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr std::size_t kBatch = 256;
/// The |e|^2 at which a window has run away.
constexpr double kRunaway = 1e12;
constexpr Index kComparedSteps = 100;

std::vector<std::size_t> in_log_order(const Windows& windows) {
  std::vector<std::size_t> order(windows.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](std::size_t w) { return windows[w].first; });
  return order;
}

}  // namespace

Shooting::Shooting(Setup setup, const Log& log, Windows windows)
    : dynamics_(setup.dynamics),
      sensors_(setup.sensors),
      model_(dynamics_.model()),
      log_(log),
      d_(model_.states()),
      m_(model_.inputs()),
      p_(sensors_.size()),
      learned_(setup.learned.value_or(model_.parameter_count())),
      estimates_starts_(setup.guess != nullptr),
      windows_(std::move(windows)),
      good_steps_(windows_.size()),
      window_losses_(windows_.size()),
      starts_(d_, windows_.size()) {
  std::ranges::stable_sort(windows_, std::greater(), &Window::steps);
  for (const Window& window : windows_) {
    offsets_.push_back(std::ssize(durations_));
    for (std::int64_t row = window.first; row < window.first + window.steps; ++row) {
      durations_.push_back(log.times[row + 1] - log.times[row]);
    }
    durations_.push_back(0);
  }
  rows_ = static_cast<double>(durations_.size() - (estimates_starts_ ? 0 : windows_.size()));
  errors_.setZero(p_, std::ssize(durations_));
  write_inputs();
  measure_scales(setup);
  if (estimates_starts_) {
    guess_starts(*setup.guess);
  } else {
    for (Index w = 0; w < starts_.cols(); ++w) starts_.col(w) = reading(windows_[w].first);
  }
}

Eigen::Map<const Vector> Shooting::reading(std::int64_t row) const {
  return {log_.values.data() + row * (p_ + m_), p_};
}

void Shooting::measure_scales(const Setup& setup) {
  scales_.resize(p_);
  for (int j = 0; j < p_; ++j) {
    std::vector<double> changes;
    for (const Window& window : windows_) {
      double first = std::nan("");
      for (std::int64_t row = window.first; row <= window.first + window.steps; ++row) {
        const double change = sensors_.difference(j, reading(row)[j], first);
        if (!std::isnan(change)) changes.push_back(change);
        if (std::isnan(first)) first = reading(row)[j];
      }
    }
    const auto count = std::ssize(changes);
    const double error =
        count > 0 ? Vector::Map(changes.data(), count).stableNorm() / std::sqrt(count) : 0;
    rmse_no_model_.push_back(error);
    scales_[j] = std::isnormal(error) ? error : 1;
  }
  if (!setup.noise.empty()) {
    const auto noise = Vector::Map(setup.noise.data(), p_);
    scales_ = scales_.cwiseQuotient(noise).maxCoeff() * noise;
  }
}

void Shooting::guess_starts(const Trajectory& guess) {
  centre_ = guess.centre;
  spread_ = guess.spread;
  pull_ = Vector::Zero(d_);
  eliminations_.resize(windows_.size());
  for (std::size_t w = 0; w < windows_.size(); ++w) {
    const Window& window = windows_[w];
    const std::optional<Vector> known = guess.at(window.first);
    starts_.col(w) = known.value_or(centre_);
    if (known) continue;
    const Vector first =
        filled_readings(log_, window.first, window.first, window.first + window.steps);
    sensors_.match(first, seen_.col(offsets_[w]), spread_, starts_.col(w));
  }
}

void Shooting::write_inputs() {
  const DelayLine& delay_line = dynamics_.delay_line();
  points_.resize(dynamics_.columns(), errors_.cols());
  seen_.resize(m_, errors_.cols());
  Vector point(points_.rows());
  for (std::size_t w = 0; w < windows_.size(); ++w) {
    const Window& window = windows_[w];
    for (int k = -1; k < window.steps; ++k) {
      detail::write_inputs(log_, window.first + k, window.since, delay_line,
                           point.tail(point.size() - d_));
      seen_.col(offsets_[w] + k + 1) = delay_line.last_input(point, d_, m_);
      if (k >= 0) points_.col(offsets_[w] + k) = point;
    }
    points_.col(offsets_[w] + window.steps) = point;
  }
}

double Shooting::loss(VectorIn values) {
  Vector theta = model_.parameters();
  theta.head(learned_) = values.head(learned_);
  try {
    model_.set_parameters(theta);
  } catch (const BadInput&) {
    return HUGE_VAL;
  }
  if (values_.size() == values.size() && values_ == values) return loss_;
  values_ = values;
  delay_is_free_ = values.size() > learned_;
  if (delay_is_free_) {
    // Both inputs stand in a row even at a whole delay, for the slope.
    const DelayLine old = dynamics_.delay_line();
    const DelayLine delay_line{
        .delay = values[learned_], .first = static_cast<int>(values[learned_]), .count = 2};
    dynamics_ = dynamics_.with(delay_line.logged(old.hold, old.fresh));
    write_inputs();
  }
  if (eliminated_at_.size() == values.size()) {
    // The minimiser tries ever shorter steps, and the first states' own step must shrink with them.
    Vector move(values.size() + 1);
    move << values - eliminated_at_, values == eliminated_at_ ? 0 : own_share_;
    own_share_ /= 2;
    for (Index w = 0; w < starts_.cols(); ++w) {
      const Elimination& own = eliminations_[w];
      starts_.col(w) = own.start + own.moves.lazyProduct(move);
    }
  }
  return simulate();
}

double Shooting::simulate() {
  pending_.setZero(window_losses_.size());
  for (std::size_t begin = 0; begin < windows_.size(); begin += kBatch) {
    simulate(begin, std::min(begin + kBatch, windows_.size()));
  }
  window_losses_.array() += pending_.array().log1p();
  if (estimates_starts_) {
    window_losses_ += (starts_.colwise() - centre_).cwiseAbs2().transpose() * pull_;
  }
  window_losses_ /= 2 * rows_;
  return loss_ = window_losses_.sum();
}

inline bool Shooting::note_error(std::size_t window, int step, const Matrix& outputs, Index lane) {
  const auto measured = reading(windows_[window].first + step);
  double* const error = &errors_(0, offsets_[window] + step);
  double* const x = &points_(0, offsets_[window] + step);
  double squared = 0;
  for (int j = 0; j < p_; ++j) {
    error[j] = std::isnan(measured[j]) ? 0 : sensors_.difference(j, outputs(lane, j), measured[j]);
    // The model sees an angle on the same turn as the log has it.
    if (sensors_.wraps(j) && !sensors_.measured().empty() && !std::isnan(measured[j])) {
      x[sensors_.measured()[j]] = measured[j] + error[j];
    }
    error[j] /= scales_[j];
    squared += error[j] * error[j];
  }
  if (!(squared < kRunaway) || !std::isfinite(std::accumulate(x, x + d_, 0.0))) {
    good_steps_[window] = step - 1;
    window_losses_[window] += (windows_[window].steps - step + 1) * std::log1p(kRunaway);
    return false;
  }
  // One logarithm serves a product of many factors 1 + squared.
  double& pending = pending_[window];
  pending += squared * (1 + pending);
  if (pending > 1e200) window_losses_[window] += std::log1p(std::exchange(pending, 0));
  return step < windows_[window].steps;
}

/// The windows go side by side.
void Shooting::simulate(std::size_t begin, std::size_t end) {
  std::vector<std::size_t> alive(end - begin);
  std::iota(alive.begin(), alive.end(), begin);
  for (const std::size_t w : alive) {
    good_steps_[w] = windows_[w].steps;
    window_losses_[w] = 0;
  }
  Matrix front(alive.size(), points_.rows()), seen(alive.size(), d_ + m_),
      outputs(alive.size(), p_);
  std::vector<double> durations(alive.size());
  for (Index i = 0; i < front.rows(); ++i) front.row(i).head(d_) = starts_.col(alive[i]);
  for (int k = 0; !alive.empty(); ++k) {
    Index count = std::ssize(alive);
    if (sensors_.measured().empty()) {
      seen.topLeftCorner(count, d_) = front.topLeftCorner(count, d_);
      for (Index i = 0; i < count; ++i) seen.row(i).tail(m_) = seen_.col(offsets_[alive[i]] + k);
    }
    sensors_.read((sensors_.measured().empty() ? seen : front).topRows(count),
                  outputs.topRows(count));
    count = 0;
    for (Index i = 0; i < std::ssize(alive); ++i) {
      const std::size_t w = alive[i];
      double* const point = &points_(0, offsets_[w] + k);
      for (int j = 0; j < d_; ++j) point[j] = front(i, j);
      if (!note_error(w, k, outputs, i)) continue;
      for (Index j = 0; j < front.cols(); ++j) front(count, j) = point[j];
      durations[count] = durations_[offsets_[w] + k];
      alive[count++] = w;
    }
    alive.resize(count);
    if (count == 0) break;
    dynamics_.advance(front.topRows(count), front.topLeftCorner(count, d_),
                      {durations.data(), alive.size()});
  }
}

/// A fast mode that is at rest shows only in the Jacobian, whose trace has no units.
double Shooting::distance_to(Dynamics other) {
  if (runaways() > 0) return HUGE_VAL;
  std::vector<Index> columns;
  std::vector<double> durations;
  for (Index i = 0; i < points_.cols(); i += 1 + points_.cols() / kComparedSteps) {
    if (durations_[i] == 0) continue;
    columns.push_back(i);
    durations.push_back(durations_[i]);
  }
  const Index count = std::ssize(columns);
  const auto rates_and_traces = [&](Dynamics& dynamics) {
    Matrix by_theta(model_.parameter_count(), count * d_), by_state(count * d_, d_);
    Matrix both(count, d_ + 1);
    dynamics.jacobians(points_(Eigen::all, columns).transpose(), durations, by_theta, by_state,
                       &both);
    for (Index i = 0; i < count; ++i) both(i, d_) = by_state.middleRows(i * d_, d_).trace();
    return both;
  };
  const Matrix own = rates_and_traces(dynamics_);
  Vector sizes = own.colwise().norm().cwiseMax(1e-300);
  sizes[d_] = std::sqrt(count);
  const Vector distances = (own - rates_and_traces(other)).colwise().norm();
  return distances.cwiseQuotient(sizes).maxCoeff<Eigen::PropagateNaN>();
}

double Shooting::runaways() const {
  double count = 0;
  for (std::size_t w = 0; w < windows_.size(); ++w)
    count += good_steps_[w] < windows_[w].steps ? 1 : 0;
  return count / static_cast<double>(windows_.size());
}

std::vector<double> Shooting::rmse(int skipped) const {
  std::vector<double> result(p_, HUGE_VAL);
  if (runaways() > 0) return result;
  for (int j = 0; j < p_; ++j) {
    double sum = 0, count = 0;
    for (std::size_t w = 0; w < windows_.size(); ++w) {
      for (int k = std::max(skipped, estimates_starts_ ? 0 : 1); k <= windows_[w].steps; ++k) {
        sum += std::pow(errors_(j, offsets_[w] + k), 2);
        count += std::isnan(reading(windows_[w].first + k)[j]) ? 0 : 1;
      }
    }
    result[j] = std::sqrt(sum / count) * scales_[j];
  }
  return result;
}

/// One error counts for the sum of the autocorrelations, until they first fall to zero.
double Shooting::independent_errors() const {
  const Index size = errors_.cols();
  const double power = errors_.squaredNorm();
  double length = 1;
  for (Index lag = 1, width = 1; lag < size / 4 && power > 0 && runaways() == 0;
       lag += width, width = 1 + lag / 4) {
    const auto from = [&](Index column) {
      return Vector::Map(&errors_(0, column), p_ * (size - lag));
    };
    const double correlation = from(0).dot(from(lag)) / power;
    if (correlation <= 0) break;
    length += 2 * correlation * static_cast<double>(width);
  }
  return rows_ * p_ / length;
}

Trajectory Shooting::trajectory() const {
  Trajectory result{.centre = centre_, .spread = spread_, .states = points_.topRows(d_)};
  Vector sum = Vector::Zero(d_), squares = sum;
  double count = 0;
  for (const std::size_t w : in_log_order(windows_)) {
    if (good_steps_[w] < windows_[w].steps) continue;
    result.windows.push_back(windows_[w]);
    result.offsets.push_back(offsets_[w]);
    const Matrix apart =
        result.states.middleCols(offsets_[w], windows_[w].steps + 1).colwise() - centre_;
    sum += apart.rowwise().sum();
    squares += apart.rowwise().squaredNorm();
    count += windows_[w].steps + 1;
  }
  if (count == 0) return result;
  result.centre += sum / count;
  const Vector variances = squares / count - (sum / count).cwiseAbs2();
  result.spread = variances.cwiseMax(0).cwiseSqrt().cwiseMax(0.1 * spread_).cwiseMax(1e-100);
  return result;
}

Log Shooting::as_log(Content content) const {
  Log log{log_.columns};
  Matrix seen(1, d_ + m_), output(1, p_);
  for (const std::size_t w : in_log_order(windows_)) {
    if (!log.times.empty()) log.breaks.push_back(log.times.size());
    for (int k = 0; k <= windows_[w].steps; ++k) {
      const std::int64_t row = windows_[w].first + k, column = offsets_[w] + k;
      Vector values = log_.points().row(row);
      if (content == Content::outputs) {
        seen.leftCols(d_) = points_.col(column).head(d_).transpose();
        seen.rightCols(m_) = seen_.col(column).transpose();
        sensors_.read(seen, output);
        values.head(p_) = output.transpose();
      }
      if (content != Content::readings && k > good_steps_[w])
        values.head(p_).setConstant(std::nan(""));
      log.times.push_back(log_.times[row]);
      log.values.insert(log.values.end(), values.begin(), values.end());
    }
  }
  return log;
}

}  // namespace flexplore::detail
