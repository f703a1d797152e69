#include "plant/runge_kutta.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "compiled/linearizers.hpp"
#include "model/state.hpp"
#include "support/memory.hpp"
#include "support/product.hpp"

namespace flexplore::detail {
namespace {

/// A model with many states gets fewer lanes, so that the steps of a period fit in this.
constexpr double kTrailBytes = 64e6;
/// However short a part of the period, it may take this many of the steps.
constexpr int kLeastAttempts = 16;
/// Each lane that is linearized has whole Jacobians, and those of so many stay in the cache.
constexpr int kLinearizedLanes = 8;
constexpr int kSchemeLanes = 32;

}  // namespace

const RungeKutta::Tableau& RungeKutta::tableau_of(Integrator integrator) {
  static constexpr Tableau kEuler{.stages = 1, .b = {1}, .newer = {0, 1}};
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

RungeKutta::RungeKutta(const Model& model, Integrator integrator, double tolerance,
                       const StepScheme* scheme)
    : integrator_(scheme != nullptr ? scheme->tableau : integrator),
      tableau_(tableau_of(integrator_)),
      tolerance_(tolerance),
      d_(model.states()),
      m_(model.inputs()),
      scheme_(scheme),
      n_(model.parameter_count()),
      slope_rows_(padded(n_ + d_ + m_)) {
  const int stages = tableau_.stages + (integrator_ == Integrator::rk4 ? 0 : 1);
  Derivatives& engine = scheme != nullptr ? *scheme->engine : *state_of(model).engine;
  for (int s = 0; s < stages && scheme == nullptr; ++s) passes_.push_back(engine.make_pass());
  linearizer_ = scheme != nullptr ? linearizer_of(engine, {d_ + m_ + 1, d_ + m_, n_, d_})
                                  : engine.make_linearizer();
  const int steps = integrator == Integrator::adaptive || scheme != nullptr ? kMostSteps : 2;
  const double lane_bytes = 8.0 * (steps + 1) * (2 * d_ + 1);
  capacity_ = static_cast<int>(std::clamp<double>(
      kTrailBytes / lane_bytes, 8, scheme != nullptr ? kSchemeLanes : passes_[0]->capacity()));
  require_memory("the integrator", capacity_ * lane_bytes);
  if (linearizer_) {
    linearized_capacity_ = kLinearizedLanes;
    const std::size_t size = slope_rows_ * d_ * linearized_capacity_;
    for (Stack* stack : {&own_slopes_, &mean_slopes_, &way_slopes_}) stack->resize(size, 1);
    stage_slopes_.resize(size, stages);
  }

  const std::size_t lanes = padded(capacity_);
  ages_.resize(steps);
  lanes_.resize(lanes);
  durations_.resize(lanes, 1);
  shares_.resize(lanes, steps);
  begins_.resize(lanes, steps);
  start_.resize(lanes * (d_ + 2 * m_), 1);
  directions_.resize(lanes * (d_ + m_), 1);
  points_.resize(lanes * (d_ + m_ + 1), 2);
  work_.resize(lanes * d_, kWork);
  for (int order = 0; order < (scheme != nullptr ? 1 : 2); ++order) {
    trails_[order].resize(lanes * d_, steps + 1);
    stages_[order].resize(lanes * d_, stages);
    pulls_[order].resize(lanes * d_, stages);
  }
}

void RungeKutta::load(MatrixIn points, const DelayLine& delay_line,
                      std::span<const double> durations, const Selection& lanes) {
  count_ = lanes.count;
  delay_line_ = delay_line;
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
  const int late = delay_line.column_of(delay_line.lag(), d_, m_);
  const bool linear = delay_line.hold == InputHold::linear;
  const double early = delay_line.early_share();
  Rows start = rows(start_, 0, d_ + (early > 0 || linear ? 2 : 1) * m_);
  for (int j = 0; j < start.cols(); ++j) {
    const int column = j < d_ ? j : late + j - d_ - (linear ? m_ : 0);
    gather(points.col(column).data(), start.col(j).data());
    if (!linear || j < d_ || early == 0) continue;
    gather(points.col(column + m_).data(), work_[kSum]);
    start.col(j) += early * (Vector::Map(work_[kSum], count_) - start.col(j));
  }
  // Euler takes the mean of the rates under the first input and the last.
  ramps_ = linear && (integrator_ != Integrator::euler || scheme_ != nullptr);
  if (linear) delay_line_ = DelayLine::fixed(ramps_ ? 0 : 0.5);
  if (durations.size() == 1) {
    this->durations() = durations[0];
  } else {
    gather(durations.data(), durations_[0]);
  }
  held_step_ = -1;
  ages_in_points_ = {-1, -1};
}

/// A lane that needs fewer steps than others then waits.
void RungeKutta::plan_equal_steps() {
  steps_ = 0;
  for (Eigen::Index i = 0; i < count_; ++i) {
    lanes_[i].remaining = scheme_->steps_in(durations()[i]);
    steps_ = std::max(steps_, static_cast<int>(lanes_[i].remaining));
  }
  for (int step = 0; step < steps_; ++step) {
    ages_[step] = 0;
    for (Eigen::Index i = 0; i < count_; ++i)
      shares(step)[i] = step < lanes_[i].remaining ? 1 / lanes_[i].remaining : 0;
  }
  tableau_.newer = {};
}

void RungeKutta::plan_fixed_steps() {
  if (scheme_ != nullptr) return plan_equal_steps();
  const double early = delay_line_.early_share();
  steps_ = 0;
  const auto add = [&](int age, double share) {
    ages_[steps_] = age;
    shares(steps_++) = share;
  };
  if (integrator_ == Integrator::euler) {
    // Euler takes both rates at the start, so that F depends on theta just as f does.
    tableau_.stages = early > 0 ? 2 : 1;
    tableau_.b = early > 0 ? Weights{early, 1 - early} : Weights{1};
    add(early > 0 ? 1 : 0, 1);
    return;
  }
  if (early > 0) add(1, early);
  add(0, 1 - early);
}

void RungeKutta::write(const StageSum& sum, Stack& stack, const Weights& weights,
                       double* out) const {
  StageSum::Terms terms;
  for (int s = 0; s < kMostStages; ++s) {
    if (weights[s] != 0) terms.add(weights[s], stack[s]);
  }
  sum.write(terms, out, padded(count_), d_);
}

RungeKutta::Rows RungeKutta::write_point(int step, int stage, int order) {
  const Eigen::Index stride = padded(count_);
  const int age = ages_[step] - tableau_.newer[stage];
  Stack& start = order == 0 ? start_ : directions_;
  if (step == 0 && stage == 0 && age == 0 && !ramps_ && scheme_ == nullptr)
    return rows(start, 0, d_ + m_);
  write({.base = start[0],
         .outer = durations_[0],
         .middle = step > 0 ? trails_[order][step] : nullptr,
         .inner = shares_[step]},
        stages_[order], tableau_.a[stage], points_[order]);
  if (ramps_ || (scheme_ != nullptr && delay_line_.early_share() > 0)) {
    write_ramp(step, stage);
  } else if (std::exchange(ages_in_points_[order], age) != age) {
    std::copy_n(start[0] + (d_ + age * m_) * stride, m_ * stride, points_[order] + d_ * stride);
  }
  if (scheme_ == nullptr) return rows(points_, order, d_ + m_);
  rows(points_, 0, d_ + m_ + 1).col(d_ + m_) = durations() * shares(step);
  return rows(points_, 0, d_ + m_ + 1);
}

void RungeKutta::take_stage(int step, int stage, int order) {
  const Rows point = write_point(step, stage, 0);
  if (!keeps_) return linearizer_->evaluate(point, rows(stages_[0], stage));
  passes_[stage]->evaluate(point, rows(stages_[0], stage));
  if (order > 0) passes_[stage]->push(write_point(step, stage, 1), rows(stages_[1], stage));
}

/// Blends the early input and the late one. A scheme's steps stay where they are, so the one in
/// which a delayed input arrives gets the mean of the two.
void RungeKutta::write_ramp(int step, int stage) {
  const double node = scheme_ != nullptr && tableau_.stages == 1
                          ? 0.5
                          : std::reduce(tableau_.a[stage].begin(), tableau_.a[stage].end());
  const double early = delay_line_.early_share();
  const Rows start = rows(start_, 0, d_ + 2 * m_);
  Rows point = rows(points_, 0, d_ + m_);
  for (Eigen::Index i = 0; i < count_; ++i) {
    double& begin = begins_[step][i];
    if (step > 0) begin = begins_[step - 1][i] + shares_[step - 1][i];
    const double share = shares_[step][i];
    const double late = ramps_ ? begin + node * share
                               : std::clamp((begin + share - early) / (share + 1e-300), 0.0, 1.0);
    for (int j = d_; j < d_ + m_; ++j)
      point(i, j) = start(i, j + m_) + late * (start(i, j) - start(i, j + m_));
  }
}

void RungeKutta::take_step(int step, int order) {
  for (int s = 0; s < tableau_.stages; ++s) take_stage(step, s, order);
  held_step_ = keeps_ ? step : -1;
}

RungeKutta::Rows RungeKutta::solve(bool kept) {
  keeps_ = !linearizer_ || (kept && integrator_ != Integrator::adaptive);
  if (integrator_ != Integrator::adaptive) {
    plan_fixed_steps();
    follow_plan(0);
    return mean_rates();
  }
  steps_ = 0;
  const double early = delay_line_.early_share();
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
  keeps_ = true;
  follow_plan(1);
  if (!solved) {
    for (Stack& trail : trails_) rows(trail, steps_).setConstant(std::nan(""));
  }
  return rows(trails_[1], steps_);
}

void RungeKutta::close_step(int step, int order) {
  write({.middle = trails_[order][step], .inner = shares_[step]}, stages_[order], tableau_.b,
        trails_[order][step + 1]);
}

void RungeKutta::follow_plan(int order) {
  for (int step = 0; step < steps_; ++step) {
    take_step(step, order);
    for (int o = 0; o <= order; ++o) close_step(step, o);
  }
}

/// A stage's slopes are f's own, plus those of the way to its point carried through df/dx.
void RungeKutta::carry_slopes(int step, int stage) {
  const Eigen::Index size = slope_rows_ * d_;
  const auto block = [&](double* all, Eigen::Index i) {
    return Eigen::Map<Matrix>(all + i * size, slope_rows_, d_);
  };
  for (Eigen::Index i = 0; i < count_; ++i) {
    const auto own = block(own_slopes_[0], i);
    std::copy_n(own.data(), size, stage_slopes_[stage] + i * size);
    StageSum::Terms terms;
    for (int s = 0; s < stage; ++s) {
      if (const double weight = tableau_.a[stage][s]; weight != 0)
        terms.add(weight * shares_[step][i], stage_slopes_[s] + i * size);
    }
    if (step == 0 && terms.count == 0) continue;
    double* way = mean_slopes_[0] + i * size;
    if (terms.count > 0) {
      StageSum{.middle = step > 0 ? way : nullptr}.write(terms, way_slopes_[0], size, 1);
      way = way_slopes_[0];
    }
    add_product(block(stage_slopes_[stage], i), block(way, 0), own.middleRows(n_, d_),
                durations_[0][i]);
  }
}

RungeKutta::Rows RungeKutta::linearize() {
  const bool is_planned = integrator_ == Integrator::adaptive;
  is_planned ? void(solve()) : plan_fixed_steps();
  const Eigen::Index size = slope_rows_ * d_;
  const auto all_of = [&](double* data) {
    return Rows(data, n_ + d_ + m_, count_ * d_, Eigen::OuterStride<>(slope_rows_));
  };
  for (int step = 0; step < steps_; ++step) {
    for (int s = 0; s < tableau_.stages; ++s) {
      linearizer_->linearize(write_point(step, s, 0), rows(stages_[0], s), all_of(own_slopes_[0]));
      carry_slopes(step, s);
    }
    if (!is_planned) close_step(step, 0);
    for (Eigen::Index i = 0; i < count_; ++i) {
      StageSum::Terms terms;
      for (int s = 0; s < tableau_.stages; ++s) {
        if (tableau_.b[s] != 0)
          terms.add(tableau_.b[s] * shares_[step][i], stage_slopes_[s] + i * size);
      }
      double* const mean = mean_slopes_[0] + i * size;
      StageSum{.middle = step > 0 ? mean : nullptr}.write(terms, mean, size, 1);
    }
  }
  held_step_ = -1;
  return all_of(mean_slopes_[0]);
}

RungeKutta::Rows RungeKutta::pull(MatrixOut gradients) {
  sweep_back(0, {gradients, gradients});
  return rows(work_, kPulled);
}

void RungeKutta::pull_slopes(const Pass::Pair& gradients) { sweep_back(1, gradients); }

/// The adjoint of F so far is the seed plus the duration times what has been pulled back to x.
void RungeKutta::sweep_back(int order, const Pass::Pair& gradients) {
  keeps_ = true;
  // Where F is not finite, neither is any derivative.
  for (int o = 0; o <= order; ++o)
    StageSum{.weight = 0, .middle = trails_[0][steps_]}.write({}, work_[kPulled + o],
                                                              padded(count_), d_);
  for (int step = steps_ - 1; step >= 0; --step) {
    if (step != held_step_) take_step(step, order);
    for (int s = tableau_.stages - 1; s >= 0; --s) {
      for (int o = 0; o <= order; ++o) {
        StageSum::Terms terms;
        terms.add(tableau_.b[s], work_[kPulled + o]);
        for (int later = s + 1; later < tableau_.stages; ++later) {
          if (tableau_.a[later][s] != 0) terms.add(tableau_.a[later][s], pulls_[o][later]);
        }
        const StageSum sum{.outer = shares_[step],
                           .weight = tableau_.b[s],
                           .middle = o == 0 ? work_[kSeeds] : nullptr,
                           .inner = durations_[0]};
        sum.write(terms, work_[kStageSeeds + o], padded(count_), d_);
      }
      if (order == 0) {
        passes_[s]->pull(rows(work_, kStageSeeds), rows(pulls_[0], s), gradients.value);
      } else {
        passes_[s]->pull_slopes(rows(work_, kStageSeeds), rows(work_, kStageSeeds + 1),
                                {rows(pulls_[0], s), rows(pulls_[1], s)}, gradients);
      }
    }
    Weights all{};
    std::fill_n(all.begin(), tableau_.stages, 1);
    for (int o = 0; o <= order; ++o)
      write({.middle = work_[kPulled + o]}, pulls_[o], all, work_[kPulled + o]);
  }
}

}  // namespace flexplore::detail
