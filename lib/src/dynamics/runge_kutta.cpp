#include "dynamics/runge_kutta.hpp"

#include <algorithm>
#include <utility>

#include "model/state.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

/// A model with many states gets fewer lanes, so that the steps of a period fit in this.
constexpr double kTrailBytes = 64e6;
/// However short a part of the period, it may take this many of the steps.
constexpr int kLeastAttempts = 16;

}  // namespace

const RungeKutta::Tableau& RungeKutta::tableau_of(Integrator integrator) {
  static constexpr Tableau kEuler{.stages = 1, .b = {1}};
  static constexpr Tableau kClassical{.stages = 4,
                                      .a = {{{}, {0.5}, {0, 0.5}, {0, 0, 1}}},
                                      .b = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6}};
  // Dormand and Prince's pair of orders 5 and 4. A seventh stage, at the result, gives the error.
  static constexpr Weights kFifthOrder{35.0 / 384,     0,        500.0 / 1113, 125.0 / 192,
                                       -2187.0 / 6784, 11.0 / 84};
  static constexpr Tableau kDormandPrince{
      .stages = 6,
      .a = {{{},
             {1.0 / 5},
             {3.0 / 40, 9.0 / 40},
             {44.0 / 45, -56.0 / 15, 32.0 / 9},
             {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
             {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
             kFifthOrder}},
      .b = kFifthOrder};
  return integrator == Integrator::euler ? kEuler
         : integrator == Integrator::rk4 ? kClassical
                                         : kDormandPrince;
}

RungeKutta::RungeKutta(const Model& model, Integrator integrator, double tolerance)
    : integrator_(integrator),
      tableau_(tableau_of(integrator)),
      tolerance_(tolerance),
      d_(model.states()),
      m_(model.inputs()) {
  const int stages = tableau_.stages + (integrator == Integrator::rk4 ? 0 : 1);
  for (int s = 0; s < stages; ++s) passes_.push_back(state_of(model).engine->make_pass());
  const int steps = integrator == Integrator::adaptive ? kMostSteps : 2;
  const double lane_bytes = 8.0 * (steps + 1) * (2 * d_ + 1);
  capacity_ =
      static_cast<int>(std::clamp<double>(kTrailBytes / lane_bytes, 1, passes_[0]->capacity()));
  require_memory("the integrator", capacity_ * lane_bytes);

  const Eigen::Index lanes = capacity_;
  ages_.resize(steps);
  lanes_.resize(lanes);
  durations_.resize(lanes);
  shares_.setZero(lanes, steps);
  start_.resize(lanes * (d_ + 2 * m_), 1);
  directions_.resize(lanes * (d_ + m_), 1);
  point_.resize(lanes * (d_ + m_), 1);
  work_.resize(lanes * d_, kWork);
  for (int order = 0; order < 2; ++order) {
    trails_[order].setZero(lanes * d_, steps + 1);
    stages_[order].resize(lanes * d_, stages);
    pulls_[order].resize(lanes * d_, stages);
  }
}

void RungeKutta::load(MatrixIn points, const Pairing& pairing, std::span<const double> durations,
                      const Selection& lanes) {
  count_ = lanes.count;
  pairing_ = pairing;
  const auto gather = [&](const double* from, double* to) {
    if (lanes.repeats == 1) {
      std::copy_n(from + lanes.first, count_, to);
    } else {
      from += lanes.first / lanes.repeats;
      for (Eigen::Index i = 0, copy = lanes.first % lanes.repeats; i < count_; ++i) {
        to[i] = *from;
        if (++copy == lanes.repeats) copy = 0, ++from;
      }
    }
  };
  const int late = pairing.column_of(pairing.lag(), d_, m_);
  Rows start = rows(start_, 0, d_ + (pairing.early_share() > 0 ? 2 : 1) * m_);
  for (int j = 0; j < start.cols(); ++j) {
    gather(points.col(j < d_ ? j : late + j - d_).data(), start.col(j).data());
  }
  if (durations.size() == 1) {
    durations_.head(count_).setConstant(durations[0]);
  } else {
    gather(durations.data(), durations_.data());
  }
  held_step_ = -1;
}

void RungeKutta::plan_fixed_steps() {
  const double early = pairing_.early_share();
  steps_ = 0;
  const auto add = [&](int age, double share) {
    ages_[steps_] = age;
    shares(steps_++) = share;
  };
  tableau_ = tableau_of(integrator_);
  if (integrator_ == Integrator::euler && early > 0) {
    // Euler takes both rates at the start, so that F depends on theta just as f does.
    tableau_ = {.stages = 2, .b = {early, 1 - early}, .newer = {0, 1}};
    add(1, 1);
    return;
  }
  if (early > 0) add(1, early);
  add(0, 1 - early);
}

RungeKutta::Rows RungeKutta::blend(Matrix& store, const Weights& weights) {
  Rows sum = rows(work_, kSum);
  bool begun = false;
  for (int s = 0; s < kMostStages; ++s) {
    if (weights[s] == 0) continue;
    if (std::exchange(begun, true)) {
      sum += weights[s] * rows(store, s);
    } else {
      sum = weights[s] * rows(store, s);
    }
  }
  if (!begun) sum.setZero();
  return sum;
}

void RungeKutta::take_stage(int step, int stage, int order) {
  Rows point = rows(point_, 0, d_ + m_);
  const int age = ages_[step] - tableau_.newer[stage];
  for (int o = 0; o <= order; ++o) {
    const Rows start = o == 0 ? rows(start_, 0, d_ + 2 * m_) : directions();
    if (step == 0 && stage == 0) {
      point.leftCols(d_) = start.leftCols(d_);
    } else {
      const Rows sum = blend(stages_[o], tableau_.a[stage]);
      const Rows so_far = rows(trails_[o], step);
      for (int k = 0; k < d_; ++k) {
        point.col(k) = start.col(k).array() +
                       durations() * (so_far.col(k).array() + shares(step) * sum.col(k).array());
      }
    }
    point.rightCols(m_) = start.middleCols(d_ + age * m_, m_);
    if (o == 0) {
      passes_[stage]->evaluate(point, rows(stages_[0], stage));
    } else {
      passes_[stage]->push(point, rows(stages_[1], stage));
    }
  }
}

void RungeKutta::take_step(int step, int order) {
  for (int s = 0; s < tableau_.stages; ++s) take_stage(step, s, order);
  held_step_ = step;
}

RungeKutta::Rows RungeKutta::solve() {
  if (integrator_ != Integrator::adaptive) {
    plan_fixed_steps();
    follow_plan(0);
    return mean_rates();
  }
  steps_ = 0;
  const double early = pairing_.early_share();
  int spent = 0;
  if (early > 0) {
    spent = std::clamp(static_cast<int>(early * kMostSteps), kLeastAttempts,
                       kMostSteps - kLeastAttempts);
    solve_leg(1, early, spent);
  }
  solve_leg(0, 1 - early, kMostSteps - spent);
  return mean_rates();
}

RungeKutta::Rows RungeKutta::solve_along() {
  if (integrator_ == Integrator::adaptive) {
    solve();
  } else {
    plan_fixed_steps();
  }
  // Following the steps again must not hide that they failed.
  const bool solved = integrator_ != Integrator::adaptive || mean_rates().allFinite();
  follow_plan(1);
  if (!solved) {
    for (Matrix& trail : trails_) rows(trail, steps_).setConstant(std::nan(""));
  }
  return rows(trails_[1], steps_);
}

void RungeKutta::close_step(int step, int order) {
  rows(trails_[order], step + 1) =
      rows(trails_[order], step).array() +
      blend(stages_[order], tableau_.b).array().colwise() * shares(step);
}

void RungeKutta::follow_plan(int order) {
  for (int step = 0; step < steps_; ++step) {
    take_step(step, order);
    for (int o = 0; o <= order; ++o) close_step(step, o);
  }
}

RungeKutta::Rows RungeKutta::pull(MatrixOut gradients) {
  sweep_back(0, {gradients, gradients});
  return rows(work_, kPulled);
}

void RungeKutta::pull_slopes(const Pass::Pair& gradients) { sweep_back(1, gradients); }

/// The adjoint of F so far is the seed plus the duration times what has been pulled back to x.
void RungeKutta::sweep_back(int order, const Pass::Pair& gradients) {
  // Where F is not finite, neither is any derivative.
  for (int o = 0; o <= order; ++o) rows(work_, kPulled + o) = 0 * mean_rates();
  for (int step = steps_ - 1; step >= 0; --step) {
    if (step != held_step_) take_step(step, order);
    for (int s = tableau_.stages - 1; s >= 0; --s) {
      Weights onward{};
      for (int later = s + 1; later < tableau_.stages; ++later)
        onward[later] = tableau_.a[later][s];
      const double weight = tableau_.b[s];
      for (int o = 0; o <= order; ++o) {
        const Rows sum = blend(pulls_[o], onward);
        const Rows pulled = rows(work_, kPulled + o);
        const double own = o == 0 ? weight : 0;
        Rows stage_seeds = rows(work_, kStageSeeds + o);
        for (int k = 0; k < d_; ++k) {
          stage_seeds.col(k) =
              shares(step) * (own * seeds().col(k).array() +
                              durations() * (weight * pulled.col(k) + sum.col(k)).array());
        }
      }
      if (order == 0) {
        passes_[s]->pull(rows(work_, kStageSeeds), rows(pulls_[0], s), gradients.value);
      } else {
        passes_[s]->pull_slopes(rows(work_, kStageSeeds), rows(work_, kStageSeeds + 1),
                                {rows(pulls_[0], s), rows(pulls_[1], s)}, gradients);
      }
    }
    for (int o = 0; o <= order; ++o) {
      for (int s = 0; s < tableau_.stages; ++s) rows(work_, kPulled + o) += rows(pulls_[o], s);
    }
  }
}

}  // namespace flexplore::detail
