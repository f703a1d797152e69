#include "plan/policies/forecast.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

/// A step covers this many radians of the fastest motion, which RK4 follows well enough.
constexpr double kStrideAngle = 0.6;

/// Euler's long steps would follow another plant.
Dynamics fit_for_strides(const Dynamics& learned) {
  if (learned.integrator() != Integrator::euler) return learned.coarse();
  return {learned.model(), Integrator::rk4, learned.dt()};
}

class TransitionForecast final : public Forecast {
 public:
  TransitionForecast(const Parts& parts, Size size)
      : Forecast(parts, size, parts.dynamics.feature_width()),
        learned_(parts.dynamics),
        middles_(points_),
        found_(parts.model.parameter_count(), lanes_ * learned_.feature_width()) {}

 private:
  void start(VectorIn x) override { points_.leftCols(d_).rowwise() = x.transpose(); }

  void stride_on(double periods) override {
    const double duration = periods * dynamics_.dt();
    dynamics_.predict(points_, rates_, {&duration, 1});
    middles_ = points_;
    middles_.leftCols(d_) += (periods - 1) / 2 * dynamics_.dt() * rates_;
    points_.leftCols(d_) += duration * rates_;
    learned_.features(middles_, found_);
    const int width = learned_.feature_width();
    for (int c = 0; c < lanes_; ++c)
      noted(c) = std::sqrt(periods) * found_.middleCols(c * width, width);
  }

  Dynamics& learned_;
  Matrix middles_, found_;
};

}  // namespace

Forecast::Forecast(const Parts& parts, Size size, int width)
    : dynamics_(fit_for_strides(parts.dynamics)),
      d_(parts.model.states()),
      lanes_(size.lanes),
      points_(Matrix::Zero(lanes_, dynamics_.columns())),
      rates_(Matrix::Zero(lanes_, d_)),
      history_(parts.history),
      law_(parts.law),
      most_steps_(size.steps),
      width_(width),
      closed_(Matrix::Identity(points_.cols(), d_)),
      power_(d_, d_),
      product_(d_, d_),
      state_(d_),
      z_(points_.cols()) {
  const Eigen::Index columns = static_cast<Eigen::Index>(lanes_) * most_steps_ * width_;
  require_memory("the forecast",
                 8.0 * parts.model.parameter_count() * static_cast<double>(columns));
  features_.resize(parts.model.parameter_count(), columns);
}

void Forecast::begin(VectorIn x) {
  steps_ = 0;
  start(x);
  measure_stride();
}

void Forecast::measure_stride() {
  z_ << points_.row(0).head(d_).transpose(), history_.asked();
  closed_.bottomRows(points_.cols() - d_) = (law_.is_active() ? 1.0 : 0.0) * law_.slopes();
  dynamics_.step_slopes(z_, closed_, state_, power_);
  power_.diagonal().array() -= 1;
  if (is_reference(dynamics_.integrator()) && !law_.is_active()) {
    // With A = dPhi/dx, A (A - I) leaves out what dies within a period. This integrator can step
    // over that.
    product_ = power_.lazyProduct(power_);
    power_ += product_;
  }
  // The spectral radius, from the traces of powers, which have no unit. A pair of eigenvalues can
  // cancel in one trace, but not in the next as well.
  double speed = 0;
  for (int exponent = 2; exponent <= 16; exponent *= 2) {
    product_ = power_.lazyProduct(power_);
    power_.swap(product_);
    if (exponent >= 8) speed = std::max(std::pow(std::abs(power_.trace()), 1.0 / exponent), speed);
  }
  stride_ = std::fmin(std::fmax(kStrideAngle / speed, 1.0), kLongestStride);
}

void Forecast::step(MatrixIn added, double periods, double weight) {
  points_.rightCols(added.cols()) = added;
  for (int c = 0; law_.adds() && c < lanes_; ++c) {
    // The controller acts all through the step, so it is shown the state in the middle.
    state_ = points_.row(c).head(d_).transpose();
    if (steps_ > 0) state_ += (periods - 1) / 2 * dynamics_.dt() * rates_.row(c).transpose();
    points_.row(c).tail(added.cols()) = law_.sum(steps_, state_, added.row(c)).transpose();
  }
  stride_on(periods);
  for (int c = 0; c < lanes_; ++c) noted(c) *= std::sqrt(weight);
  ++steps_;
}

void Forecast::serialize(Archive& archive) {
  archive.integer(steps_, 0, most_steps_);
  archive.number(stride_);
  for (Matrix* values : {&points_, &rates_}) serialize_unbounded(archive, *values);
  for (Eigen::Index c = 0; c < lanes_; ++c) {
    serialize_unbounded(archive, features_.middleCols(c * most_steps_ * width_, steps_ * width_));
  }
}

void serialize_unbounded(Archive& archive, MatrixOut values) {
  using Numbers = std::numeric_limits<double>;
  // The largest number stands for infinity, and the one below it for NaN.
  const double unknown = std::nextafter(Numbers::max(), 0);
  Matrix finite = values.array().isNaN().select(
      unknown, values.cwiseMax(-Numbers::max()).cwiseMin(Numbers::max()));
  archive.numbers(finite);
  values = finite.unaryExpr([&](double value) {
    return value == unknown                    ? Numbers::quiet_NaN()
           : std::abs(value) == Numbers::max() ? 2 * value
                                               : value;
  });
}

std::unique_ptr<Forecast> make_transition_forecast(const Parts& parts, Forecast::Size size) {
  return std::make_unique<TransitionForecast>(parts, size);
}

}  // namespace flexplore::detail
