#include "plan/search.hpp"

#include <algorithm>

#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

/// How often a drawn input has less than the full amplitude. Not every such draw is selected away,
/// so a probe is rarer than the share that the score would give it.
constexpr int kGentleOneIn = 3, kProbeOneIn = 16;

int draw_ticks(Generator& generator, int shortest, int longest) {
  return static_cast<int>(log_uniform(generator, shortest, longest));
}

}  // namespace

double log_uniform(Generator& generator, double low, double high) {
  return low * std::pow(high / low, generator.uniform(0, 1));
}

PlanSearch::PlanSearch(const InputLimits& limits, int count, int length, bool gentle, bool probes)
    : limits_(limits),
      count_(count),
      length_(length),
      gentle_(gentle ? 1 : 0),
      probes_(probes),
      level_(limits.rest().size()),
      other_(level_.size()),
      middle_(level_.size()) {
  require_memory("the plans", 8.0 * count * length * static_cast<double>(level_.size()));
  kept = limits.least().replicate(1, length);
  candidates = kept.replicate(1, count);
}

void PlanSearch::advance(MatrixIn plan, MatrixIn then) {
  const Eigen::Index left = length_ - then.cols();
  kept.leftCols(left) = plan.rightCols(left);
  kept.rightCols(then.cols()) = then;
}

void PlanSearch::soften(Generator& generator, Vector& u) {
  if ((gentle_ == 0 && !probes_) || generator.below(gentle_ != 0 ? kGentleOneIn : kProbeOneIn) > 0)
    return;
  limits_.middle(middle_);
  u = middle_ + generator.uniform(0, 1) * (u - middle_);
  limits_.confine(u);
}

void PlanSearch::draw(Generator& generator, VectorIn unlike, Vector& u) {
  limits_.draw_extreme(generator, u);
  if (u == unlike) {
    limits_.middle(middle_);
    u = middle_ - u;
    limits_.extend(u);
  }
  soften(generator, u);
}

void PlanSearch::hold(int from, int ticks, MatrixOut plan) const {
  plan.middleCols(from, std::min(ticks, length_ - from)).colwise() = level_;
}

void PlanSearch::propose_stretches(Generator& generator) {
  const auto ticks = [&] { return 1 + generator.below(std::max(1, 3 * length_ / 4)); };
  const auto redraw = [&](int c, int from, int count) {
    limits_.draw_extreme(generator, level_);
    soften(generator, level_);
    hold(from, count, candidate(c));
    return from + count;
  };
  for (int c = 0; c < count_; ++c) {
    if (2 * c < count_) {
      candidate(c) = kept;
      const int from = std::max(generator.below(length_ + length_ / 4) - length_ / 4, 0);
      if (c > 0) redraw(c, from, (ticks() + 1) / 2);
    } else {
      for (int from = 0; from < length_;) from = redraw(c, from, ticks());
    }
  }
}

void PlanSearch::propose_waves(Generator& generator, Timescale time) {
  for (int c = 0; c < count_; ++c) {
    candidate(c) = kept;
    if (c == 0) continue;
    if (c < count_ - 1) {
      mutate(generator, time, candidate(c));
    } else {
      write_wave(generator, time, 0, candidate(c));
    }
  }
}

void PlanSearch::mutate(Generator& generator, Timescale time, MatrixOut plan) {
  // What comes soon has fewer chances left to be put right, so it is varied more often.
  const double place = 1.1 * std::pow(generator.uniform(0, 1), 1.5) - 0.1;
  const int from = std::clamp(static_cast<int>(place * time.horizon), 0, time.horizon - 1);
  const double kind = generator.uniform(0, 1);
  if (kind < 0.2) return write_wave(generator, time, from, plan);
  if (kind < 0.5) return shift_rest(generator, time, from, plan);
  if (kind < 0.75) return shift_switch(generator, time, from, plan);
  draw(generator, kept.col(from), level_);
  hold(from, draw_ticks(generator, time.stride, time.horizon / 3 + time.stride), plan);
}

void PlanSearch::write_wave(Generator& generator, Timescale time, int from, MatrixOut plan) {
  const int half = draw_ticks(generator, time.stride, time.horizon);
  const int phase = generator.below(half);
  draw(generator, kept.col(from), level_);
  draw(generator, level_, other_);
  for (int t = from, until = from + half - phase; t < length_; t = until, until += half) {
    hold(t, until - t, plan);
    level_.swap(other_);
  }
}

/// All that follows comes sooner or later.
void PlanSearch::shift_rest(Generator& generator, Timescale time, int from, MatrixOut plan) const {
  const int sign = 2 * generator.below(2) - 1;
  const int shift = sign * draw_ticks(generator, 1, 3 * time.stride);
  for (Eigen::Index j = 0; j < plan.rows(); ++j) {
    for (int t = from; t < length_; ++t)
      plan(j, t) = kept(j, std::clamp(t + shift, from, length_ - 1));
  }
}

/// The next switch alone comes sooner or later.
void PlanSearch::shift_switch(Generator& generator, Timescale time, int from,
                              MatrixOut plan) const {
  int next = from;
  while (next < time.horizon - 1 && kept.col(next) == kept.col(from)) ++next;
  const int by = draw_ticks(generator, 1, 2 * time.stride + 1);
  if (generator.below(2) == 0) {
    plan.middleCols(next, std::min(by, length_ - next)).colwise() = kept.col(from);
  } else {
    plan.middleCols(std::max(0, next - by), std::min(by, next)).colwise() = kept.col(next);
  }
}

}  // namespace flexplore::detail
