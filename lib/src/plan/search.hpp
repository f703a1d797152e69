#pragma once

#include <cmath>
#include <cstdint>
#include <utility>

#include "plan/limits/input_limits.hpp"

namespace flexplore::detail {

/// Evenly spread in its logarithm.
double log_uniform(Generator& generator, double low, double high);

/// Finds the best plan for a score, over a receding horizon, by a (1 + lambda) evolution strategy.
///
/// It keeps one plan. In each round it proposes candidates about that, the caller plays them
/// through its model side by side and scores them, and the best is kept. A plan has a column for
/// each tick, with what it wants to add to the nominal input. That is within gamma and the bounds;
/// the rate limit acts when it is played. Nothing allocates after construction.
class PlanSearch {
 public:
  /// The lower is the better. The second number only breaks ties of the first.
  using Score = std::pair<double, double>;
  struct Choice {
    int index;
    Score score;
  };
  /// Which of equal candidates wins: the first is the kept plan, and the last a fresh one.
  enum class Ties : std::uint8_t { first, last };
  /// In ticks: the time in which the plant moves a little, and how much of a plan is scored.
  struct Timescale {
    int stride, horizon;
  };

  /// `count` candidates of `length` ticks. They use the full amplitude, or any if `gentle`, or
  /// now and then a smaller one if it `probes`. The plan that is kept at first holds the least
  /// input. The limits must outlive it.
  PlanSearch(const InputLimits& limits, int count, int length, bool gentle, bool probes = false);

  [[nodiscard]] int count() const { return count_; }
  [[nodiscard]] int length() const { return length_; }
  [[nodiscard]] auto candidate(int c) { return candidates.middleCols(c * kept.cols(), length_); }

  /// For plans of a few steps: the kept plan, then that with one stretch drawn again, and from half
  /// way on fresh plans that are piecewise constant.
  void propose_stretches(Generator& generator);
  /// For plans that span several swings, where timing counts most: the kept plan, then mutations of
  /// it, and last a fresh square wave.
  void propose_waves(Generator& generator, Timescale time);
  /// Writes a square wave from that tick on, which finds a resonance.
  void write_wave(Generator& generator, Timescale time, int from, MatrixOut plan);

  /// The best candidate by score(its index, the best score so far). One that scores (infinity, 0)
  /// or worse is passed over, and if all do, the last is chosen.
  template <class Scorer>
  [[nodiscard]] Choice choose(Ties ties, const Scorer& score) const {
    Choice best{count_ - 1, {HUGE_VAL, 0}};
    for (int i = 0; i < count_; ++i) {
      const int c = ties == Ties::first ? i : count_ - 1 - i;
      if (const Score found = score(c, best.score); found < best.score) best = {c, found};
    }
    return best;
  }
  /// Keeps a plan, and moves the horizon on by the ticks that `then` adds to its end.
  void advance(MatrixIn plan, MatrixIn then);

  /// Whether it is gentle.
  void serialize_amplitude(Archive& archive) { archive.integer(gentle_, 0, 1); }

  Matrix kept;
  Matrix candidates;  ///< side by side

 private:
  /// Draws an input into `u`, if possible another than `unlike`.
  void draw(Generator& generator, VectorIn unlike, Vector& u);
  void soften(Generator& generator, Vector& u);
  /// Holds `level_` for up to this many ticks.
  void hold(int from, int ticks, MatrixOut plan) const;
  void mutate(Generator& generator, Timescale time, MatrixOut plan);
  void shift_rest(Generator& generator, Timescale time, int from, MatrixOut plan) const;
  void shift_switch(Generator& generator, Timescale time, int from, MatrixOut plan) const;

  const InputLimits& limits_;
  int count_, length_, gentle_;
  bool probes_;
  Vector level_, other_, middle_;
};

}  // namespace flexplore::detail
