#pragma once

#include "flexplore/extend.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// The inputs so far: what was asked, what was applied, and what is still on its way.
class InputHistory {
 public:
  /// Keeps as many as the delay line needs. Those before the first are guessed to be `rest`.
  InputHistory(VectorIn rest, const DelayLine& delay_line);

  /// The input that the next one follows, and that a limit on the rate counts from.
  [[nodiscard]] const Vector& asked() const { return asked_; }
  /// The applied input of this lag: 0 is the newest.
  [[nodiscard]] auto applied(int lag) const { return queue_.col((newest_ + lag) % queue_.cols()); }
  /// Whether the inputs that acted in the last period are known.
  [[nodiscard]] bool covers(const DelayLine& delay_line) const {
    return known_ >= delay_line.depth();
  }

  /// Records an input that goes to the machine.
  void send(VectorIn u);
  /// Says what was applied in place of the newest.
  void correct(VectorIn u) { queue_.col(newest_) = u; }
  /// The next input follows this one, whatever was asked.
  void continue_from(VectorIn u) { asked_ = u; }
  /// The inputs so far may not be those that act from now on. They stay as the best guess.
  void doubt() { known_ = 0; }
  /// Guesses that this input has been applied for a long time.
  void assume(VectorIn u) { queue_.colwise() = u; }

  /// Writes the part of the last period's row that follows the state.
  void write_row(const DelayLine& delay_line, VectorOut inputs) const;
  /// Moves the states of the points (x, u) on through the inputs that are on their way, to when the
  /// next one begins to act. It overwrites u. The dynamics have the default delay line.
  void play_out(Dynamics& dynamics, double delay, MatrixOut points) const;

  void serialize(Archive& archive);

 private:
  Matrix queue_;  ///< a ring, with older inputs to the right
  Vector asked_;
  int newest_ = 0, known_ = 0;
};

}  // namespace flexplore::detail
