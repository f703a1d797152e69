#include "plant/dynamics.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <limits>
#include <utility>

#include "model/state.hpp"
#include "plant/runge_kutta.hpp"
#include "plant/step_control.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"
#include "support/workers.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr double kUnknown = std::numeric_limits<double>::quiet_NaN();
constexpr Index kLanesInVector = 8;
constexpr Index kAdvancedAtOnce = 256;
/// In steps. Far above the integrator's noise, and below the fastest time constant that it takes.
constexpr double kDelayDifference = 1e-3;
/// The root of a double's precision, where a difference loses as much to rounding as to curvature.
constexpr double kFeatureDifference = 1.5e-8;
/// So many entries of Jacobians take several times as long as a thread does to start.
constexpr Index kEntriesForThread = 50'000;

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
  if (integrator == Integrator::mujoco) {
    scheme_ = &own_scheme_of(model_);
    moved_.resize(kLanesInVector, d_ + m_);
  }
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
  other.helpers_ = nullptr;
  other.solver();
  return other;
}

Dynamics Dynamics::coarse() const {
  if (scheme_ == nullptr) return *this;
  Dynamics other = *this;
  other.scheme_ = &state_of(model_).schemes[StepScheme::kCoarse];
  other.solver_ = nullptr;
  other.helpers_ = nullptr;
  other.solver();
  return other;
}

void Dynamics::use_all_cores() {
  if (!state_of(model_).is_extension()) helpers_ = std::make_shared<std::vector<RungeKutta>>();
}

RungeKutta& Dynamics::solver() {
  state_of(model_).current();
  if (solver_) return *solver_;
  solver_ = std::make_shared<RungeKutta>(model_, integrator_, tolerance_, scheme_);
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

template <class Take>
bool Dynamics::linearize(MatrixIn points, const DelayLine& delay_line, Durations durations,
                         const Take& take, bool may_share) {
  const Index most = solver().linearized_capacity();
  if (most == 0) return false;
  std::atomic<bool> is_finite = true;
  const auto run = [&](int chunk, int worker) {
    RungeKutta& steps = worker == 0 ? *solver_ : (*helpers_)[worker - 1];
    const Index first = chunk * most, count = std::min(most, points.rows() - first);
    steps.load(points, delay_line, or_dt(durations), {first, count});
    const RungeKutta::Rows slopes = steps.linearize(), rates = steps.mean_rates();
    // A scheme has no slope that is infinite where its value is not.
    if (scheme_ == nullptr && !std::isfinite(slopes.sum() + rates.sum())) is_finite = false;
    for (Index i = 0; i < count; ++i) take(first + i, rates.row(i), slopes.middleCols(i * d_, d_));
  };
  // The caller's own solver takes the first points, so that effort() does not depend on the cores.
  const auto chunks = static_cast<int>((points.rows() + most - 1) / most);
  if (chunks > 0) run(0, 0);
  if (chunks < 2) return is_finite;
  const int evaluations = solver_->evaluations();
  const Index entries = (points.rows() - most) * evaluations * d_ * (d_ + model_.parameter_count());
  if (may_share && helpers_ && entries >= 2 * kEntriesForThread) {
    const auto workers =
        static_cast<int>(std::min<Index>(worker_count(), entries / kEntriesForThread));
    while (std::ssize(*helpers_) < workers - 1)
      helpers_->emplace_back(model_, integrator_, tolerance_, scheme_);
    in_parallel(chunks - 1, workers, [&](int chunk, int worker) { run(chunk + 1, worker); });
  } else {
    for (int chunk = 1; chunk < chunks; ++chunk) run(chunk, 0);
  }
  solver_->count_as(evaluations);
  return is_finite;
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
  const double scale = 1 / static_cast<double>(targets.size());
  if (scheme_ != nullptr) {
    gradient.setZero();
    linearize(points, delay_line_, {}, [&](Index i, const auto& rate, const auto& slopes) {
      for (Index k = 0; k < d_; ++k) {
        const double error = rate[k] - targets(i, k), share = scale * weights[k] * weights[k];
        loss += share * error * error;
        gradient += 2 * share * error * slopes.col(k).head(gradient.size());
      }
    });
    return loss;
  }
  const auto body = [&](Index /*first*/, Index /*count*/) {
    if (is_direct()) {
      loss = state_of(model_).current().loss_gradient(points, targets, gradient, weights);
      return;
    }
    RungeKutta& steps = solver();
    gradient.setZero();
    for (Index first = 0; first < points.rows(); first += steps.capacity()) {
      const Index count = std::min<Index>(steps.capacity(), points.rows() - first);
      steps.load(points, delay_line_, or_dt({}), {first, count});
      const RungeKutta::Rows rates = steps.solve(true);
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
  const auto take = [&](Index i, const auto& /*rate*/, const auto& slopes) {
    features.middleCols(i * d_, d_) = slopes.topRows(features.rows());
  };
  if (dense_ && linearize(points, delay_line_, durations, take)) return;
  RungeKutta& steps = solver();
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, or_dt(durations), {first, count, width_});
    steps.solve(true);
    for (Index i = 0; i < count; ++i) steps.seeds().row(i) = packing_.row((first + i) % width_);
    steps.pull(cleared(features, first, count));
  };
  guard(features.cols(), steps.capacity(), body,
        [&](Index i) { features.col(i).setConstant(kUnknown); });
}

void Dynamics::difference_features(VectorIn z, MatrixIn directions, MatrixOut features) {
  const auto length_of = [&](Index j) {
    return kFeatureDifference * (1 + z.norm()) / (directions.col(j - 1).norm() + 1e-100);
  };
  for (Index first = 0; first <= directions.cols(); first += moved_.rows()) {
    auto points = moved_.topRows(std::min(moved_.rows(), 1 + directions.cols() - first));
    points.rowwise() = z.transpose();
    for (Index j = std::max<Index>(first, 1); j < first + points.rows(); ++j)
      points.row(j - first) += length_of(j) * directions.col(j - 1).transpose();
    linearize(points, {}, {}, [&](Index i, const auto& /*rate*/, const auto& slopes) {
      auto found = features.middleCols((first + i) * d_, d_);
      found = slopes.topRows(features.rows());
      if (first + i > 0) found = (found - features.leftCols(d_)) / length_of(first + i);
    });
  }
}

void Dynamics::feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) {
  if (scheme_ != nullptr) return difference_features(z, directions, features);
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
  const auto take = [&](Index /*point*/, const auto& found, const auto& all) {
    rate = found.transpose();
    slopes = all.bottomRows(d_ + m_).transpose().lazyProduct(directions);
  };
  if (linearize(as_row(z), {}, {}, take)) return;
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
  const auto take = [&](Index i, const auto& rate, const auto& slopes) {
    const double duration = duration_of(durations, i);
    by_theta.middleCols(i * d_, d_) = duration * slopes.topRows(by_theta.rows());
    auto square = by_state.middleRows(i * d_, d_);
    square = duration * slopes.middleRows(by_theta.rows(), d_).transpose();
    square.diagonal().array() += 1;
    if (rates != nullptr) rates->row(i).head(d_) = rate;
  };
  if (linearize(points, delay_line_, durations, take, true)) return;
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, durations, {first, count, d_});
    const RungeKutta::Rows solved = steps.solve(true);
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
  const auto take = [&](Index i, const auto& /*rate*/, const auto& slopes) {
    const auto seed = rates_.row(0) = duration_of(durations, i) * seeds.row(i);
    gradient += slopes.topRows(gradient.size()).lazyProduct(seed.transpose());
    seeds.row(i) += seed.lazyProduct(slopes.middleRows(gradient.size(), d_).transpose());
  };
  if (scheme_ != nullptr && linearize(points, delay_line_, durations, take)) return;
  const auto body = [&](Index first, Index count) {
    steps.load(points, delay_line_, durations, {first, count});
    steps.solve(true);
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

const StepScheme& own_scheme_of(const Model& model) {
  require(!state_of(model).schemes.empty(),
          "{} takes the steps of a robot file, and this model is not one; use {}",
          option("integrator", "mujoco"), option("integrator", "adaptive"));
  return state_of(model).schemes[StepScheme::kOwn];
}

double remembered_delay(const Model& model, double dt) {
  const std::optional<Timing>& timing = model.timing();
  if (!timing) return 0;
  // A log's clock gives its period only roughly, and a whole delay should stay whole.
  const double ratio = timing->dt / dt;
  return std::abs(ratio - 1) < 1e-3 ? timing->delay : timing->delay * ratio;
}

Integrator remembered_integrator(const Model& model, Integrator usual) {
  const bool is_robot = !state_of(model).schemes.empty();
  if (!model.timing()) return is_robot ? Integrator::mujoco : usual;
  // A robot that was saved in another format has only its equation left.
  const Integrator remembered = model.timing()->integrator;
  return remembered == Integrator::mujoco && !is_robot ? Integrator::adaptive : remembered;
}

}  // namespace flexplore::detail
