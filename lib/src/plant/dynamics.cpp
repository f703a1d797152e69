#include "plant/dynamics.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "model/state.hpp"
#include "plant/runge_kutta.hpp"
#include "plant/step_control.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr double kUnknown = std::numeric_limits<double>::quiet_NaN();
constexpr Index kLanesInVector = 8;
constexpr Index kAdvancedAtOnce = 256;
/// In steps. Far above the integrator's noise, and below the fastest time constant that it takes.
constexpr double kDelayDifference = 1e-3;

Dynamics::Durations part_of(Dynamics::Durations durations, Index first, Index count) {
  return durations.size() <= 1 ? durations : durations.subspan(first, count);
}

MatrixOut cleared(MatrixOut& matrix, Index first, Index count) {
  for (Index j = first; j < first + count; ++j) std::fill_n(&matrix(0, j), matrix.rows(), 0);
  return matrix.middleCols(first, count);
}

double duration_of(Dynamics::Durations durations, Index point) {
  return durations[durations.size() == 1 ? 0 : point];
}

}  // namespace

Dynamics::Dynamics(Model model, Integrator integrator, double dt, double tolerance)
    : model_(std::move(model)),
      integrator_(integrator),
      dt_(dt),
      tolerance_(std::max(is_rough(model_) ? step_control::kRoughTolerance : 0, tolerance)),
      d_(model_.states()),
      m_(model_.inputs()),
      rates_(kAdvancedAtOnce, d_) {
  if (integrator != Integrator::euler) {
    dense_ = std::make_shared<Sparsity>(full_sparsity(d_, model_.parameter_count()));
    if (const Index size = d_ + m_; size <= kLanesInVector && model_.engine() == Engine::compiled) {
      expansion_ = {Vector::Constant(size, kUnknown), model_.parameters(), Vector(d_),
                    Matrix(d_, size), Matrix::Identity(size, size)};
    }
  }
  width_ = sparsity().width;
  require_memory("the features", 8.0 * model_.parameter_count() * width_);
  if (!is_direct()) solver();
}

Dynamics Dynamics::with(const DelayLine& delay_line) const {
  Dynamics other = *this;
  other.delay_line_ = delay_line;
  if (!other.is_direct()) other.solver();
  return other;
}

Dynamics Dynamics::unpacked() const {
  if (dense_) return *this;
  Dynamics other = *this;
  other.dense_ = std::make_shared<Sparsity>(full_sparsity(d_, model_.parameter_count()));
  other.width_ = d_;
  other.solver_ = nullptr;
  other.solver();
  return other;
}

RungeKutta& Dynamics::solver() {
  state_of(model_).current();
  if (solver_) return *solver_;
  solver_ = std::make_shared<RungeKutta>(model_, integrator_, tolerance_);
  packing_.setZero(width_, d_);
  for (const Sparsity::Block& block : sparsity().blocks) {
    for (Index c = 0; c < std::ssize(block.outputs); ++c) packing_(c, block.outputs[c]) = 1;
  }
  return *solver_;
}

const Sparsity& Dynamics::sparsity() const { return dense_ ? *dense_ : sparsity_of(model_); }

int Dynamics::effort() const { return is_direct() ? 1 : solver_->evaluations(); }

template <class Body, class Fail>
void Dynamics::guard(Index total, Index chunk, const Body& body, const Fail& fail) {
  for (Index first = 0, size = chunk; first < total;) {
    const Index count = std::min(size, total - first);
    try {
      body(first, count);
      first += count;
      size = std::min(2 * size, chunk);
    } catch (const std::exception&) {
      if (state_of(model_).source->failure.empty()) throw;
      if (count == 1) fail(first++);
      size = (count + 1) / 2;
    }
  }
}

void Dynamics::predict(MatrixIn points, MatrixOut rates, Durations durations) {
  const auto fail = [&](Index i) { rates.row(i).setConstant(kUnknown); };
  if (is_direct()) {
    const auto body = [&](Index first, Index count) {
      model_.predict(points.middleRows(first, count), rates.middleRows(first, count));
    };
    return guard(points.rows(), points.rows(), body, fail);
  }
  RungeKutta& steps = solver();
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, or_dt(durations), {first, count});
    rates.middleRows(first, count) = steps.solve();
  };
  guard(points.rows(), steps.capacity(), body, fail);
}

double Dynamics::loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient,
                               VectorIn weights) {
  double loss = 0;
  const auto body = [&](Index /*first*/, Index /*count*/) {
    if (is_direct()) {
      loss = state_of(model_).current().loss_gradient(points, targets, gradient, weights);
      return;
    }
    RungeKutta& steps = solver();
    const double scale = 1 / static_cast<double>(targets.size());
    gradient.setZero();
    for (Index first = 0; first < points.rows(); first += steps.capacity()) {
      const Index count = std::min<Index>(steps.capacity(), points.rows() - first);
      steps.load(points, delay_line_, or_dt({}), {first, count});
      const RungeKutta::Rows rates = steps.solve();
      for (Index k = 0; k < d_; ++k) {
        auto seeds = steps.seeds().col(k);
        const double share = scale * weights[k] * weights[k];
        seeds = rates.col(k) - targets.col(k).segment(first, count);
        loss += share * seeds.squaredNorm();
        seeds *= 2 * share;
      }
      steps.pull(gradient);
    }
  };
  guard(1, 1, body, [&](Index /*point*/) { loss = kUnknown; });
  return loss;
}

void Dynamics::features(MatrixIn points, MatrixOut features, Durations durations) {
  if (is_direct()) {
    const auto body = [&](Index first, Index count) {
      model_.features(points.middleRows(first, count),
                      features.middleCols(first * width_, count * width_));
    };
    return guard(points.rows(), points.rows(), body,
                 [&](Index i) { features.middleCols(i * width_, width_).setConstant(kUnknown); });
  }
  RungeKutta& steps = solver();
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, or_dt(durations), {first, count, width_});
    steps.solve();
    for (Index i = 0; i < count; ++i) steps.seeds().row(i) = packing_.row((first + i) % width_);
    steps.pull(cleared(features, first, count));
  };
  guard(features.cols(), steps.capacity(), body,
        [&](Index i) { features.col(i).setConstant(kUnknown); });
}

void Dynamics::feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) {
  const auto body = [&](Index /*first*/, Index /*count*/) {
    if (!dense_) return model_.feature_slopes(z, directions, features);
    RungeKutta& steps = solver();
    const Index pairs = directions.cols() * width_;
    for (Index first = 0; first < pairs; first += steps.capacity()) {
      const Index count = std::min<Index>(steps.capacity(), pairs - first);
      steps.load(as_row(z), {}, or_dt({}), {first, count, pairs});
      for (Index i = 0; i < count; ++i) {
        steps.directions().row(i) = directions.col((first + i) / width_).transpose();
      }
      steps.solve_along();
      for (Index i = 0; i < count; ++i) steps.seeds().row(i) = packing_.row((first + i) % width_);
      // The lanes of the first direction also give the features themselves.
      const Index plain = std::clamp<Index>(width_ - first, 0, count);
      steps.pull_slopes(
          {cleared(features, first, plain), cleared(features, width_ + first, count)});
    }
  };
  guard(1, 1, body, [&](Index /*point*/) { features.setConstant(kUnknown); });
}

void Dynamics::advance(MatrixIn points, MatrixOut next, Durations durations) {
  for (Index first = 0; first < points.rows(); first += kAdvancedAtOnce) {
    const Index count = std::min(kAdvancedAtOnce, points.rows() - first);
    const Durations lengths = part_of(or_dt(durations), first, count);
    Eigen::Map<Matrix> rates(rates_.data(), count, d_);
    predict(points.middleRows(first, count), rates, lengths);
    const auto states = points.block(first, 0, count, d_);
    if (lengths.size() == 1) {
      next.middleRows(first, count) = states + lengths[0] * rates;
    } else {
      next.middleRows(first, count) =
          states + Vector::Map(lengths.data(), count).asDiagonal() * rates;
    }
  }
}

void Dynamics::push(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) {
  RungeKutta& steps = solver();
  for (Index first = 0; first < directions.cols(); first += steps.capacity()) {
    const Index count = std::min<Index>(steps.capacity(), directions.cols() - first);
    steps.load(as_row(z), {}, or_dt({}), {first, count, directions.cols()});
    steps.directions() = directions.middleCols(first, count).transpose();
    slopes.middleCols(first, count) = steps.solve_along().transpose();
    rate = steps.mean_rates().row(0).transpose();
  }
}

void Dynamics::step_slopes(VectorIn z, MatrixIn directions, VectorOut next, MatrixOut slopes) {
  const auto body = [&](Index /*first*/, Index /*count*/) {
    if (!dense_) return model_.slopes(z, directions, next, slopes);
    if (!expansion_) return push(z, directions, next, slopes);
    Expansion& kept = *expansion_;
    if (kept.z != z || kept.theta != model_.parameters()) {
      push(z, kept.identity, kept.rate, kept.jacobian);
      kept.z = z;
      kept.theta = model_.parameters();
    }
    next = kept.rate;
    slopes = kept.jacobian.lazyProduct(directions);
  };
  guard(1, 1, body, [&](Index /*point*/) {
    next.setConstant(kUnknown);
    slopes.setConstant(kUnknown);
  });
  next = z.head(d_) + dt_ * next;
  slopes = directions.topRows(d_) + dt_ * slopes;
}

void Dynamics::jacobians(MatrixIn points, Durations durations, MatrixOut by_theta,
                         MatrixOut by_state, Matrix* rates) {
  RungeKutta& steps = solver();
  durations = or_dt(durations);
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, durations, {first, count, d_});
    const RungeKutta::Rows solved = steps.solve();
    steps.seeds().setZero();
    for (Index i = 0, point = first / d_, k = first % d_; i < count; ++i) {
      steps.seeds()(i, k) = duration_of(durations, point);
      if (rates != nullptr) (*rates)(point, k) = solved(i, k);
      if (++k == d_) k = 0, ++point;
    }
    by_state.middleRows(first, count) = steps.pull(cleared(by_theta, first, count));
    for (Index i = first; i < first + count; ++i) by_state(i, i % d_) += 1;
  };
  guard(by_theta.cols(), steps.capacity(), body, [&](Index i) {
    by_theta.col(i).setConstant(kUnknown);
    by_state.row(i).setConstant(kUnknown);
    if (rates != nullptr) rates->row(i / d_).setConstant(kUnknown);
  });
}

void Dynamics::pull_back(MatrixIn points, Durations durations, MatrixOut seeds,
                         VectorOut gradient) {
  RungeKutta& steps = solver();
  durations = or_dt(durations);
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, durations, {first, count});
    steps.solve();
    for (Index i = 0; i < count; ++i) {
      steps.seeds().row(i) = duration_of(durations, first + i) * seeds.row(first + i);
    }
    seeds.middleRows(first, count) += steps.pull(gradient);
  };
  guard(points.rows(), steps.capacity(), body,
        [&](Index i) { seeds.row(i).setConstant(kUnknown); });
}

void Dynamics::delay_slopes(MatrixIn points, MatrixIn rates, MatrixOut slopes,
                            Durations durations) {
  const double delay = delay_line_.delay;
  const double step = delay_line_.early_share() < 0.5 ? kDelayDifference : -kDelayDifference;
  set_delay(delay + step);
  predict(points, slopes, durations);
  set_delay(delay);
  slopes = (slopes - rates) / step;
}

void Dynamics::serialize(Archive& archive) {
  if (!delay_line_.open) return;
  archive.number(delay_line_.delay);
  require_between("the checkpoint's delay", delay_line_.delay, delay_line_.first,
                  delay_line_.longest());
}

double remembered_delay(const Model& model, double dt) {
  const std::optional<Timing>& timing = model.timing();
  if (!timing) return 0;
  // A log's clock gives its period only roughly, and a whole delay should stay whole.
  const double ratio = timing->dt / dt;
  return std::abs(ratio - 1) < 1e-3 ? timing->delay : timing->delay * ratio;
}

Integrator remembered_integrator(const Model& model) {
  return model.timing() ? model.timing()->integrator : Integrator::euler;
}

}  // namespace flexplore::detail
