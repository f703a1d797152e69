#pragma once

#include <algorithm>
#include <cmath>

#include "flexplore/timing.hpp"

namespace flexplore::detail {

/// Which inputs stand beside a state in a row, and when they act.
///
/// An input's lag is its age in steps at the start of the period: the newest has lag 0. With a
/// delay of L + s, the input of lag L + 1 acts for the first share s of the period, and that of lag
/// L for the rest. A row is x, then the inputs of `count` lags from `first` on. By default that is
/// z = (x, u).
struct DelayLine {
  /// Rows with just the inputs that act.
  static DelayLine fixed(double delay) {
    const int lag = static_cast<int>(delay);
    return {delay, lag, delay > lag ? 2 : 1, false};
  }
  /// Rows that serve any delay from `shortest` to `longest`.
  static DelayLine between(int shortest, int longest, double delay) {
    return {delay, shortest, longest - shortest + 2, true};
  }
  /// Those within `reach` whole steps of this one.
  static DelayLine around(double delay, int reach) {
    const int lag = static_cast<int>(delay);
    return between(std::max(lag - reach, 0), lag + reach, delay);
  }

  /// The same for a log, whose next row is known: as lag -1, if the hold or the sensors need it.
  [[nodiscard]] DelayLine logged(InputHold between_rows, bool reads_new_input) const {
    const int more = between_rows == InputHold::linear || reads_new_input ? 1 : 0;
    return {delay, first - more, count + more, open, between_rows, reads_new_input};
  }

  [[nodiscard]] int lag() const { return static_cast<int>(delay); }
  [[nodiscard]] double early_share() const { return delay - lag(); }
  /// How many of the newest inputs must be known for a transition to be of use.
  [[nodiscard]] int depth() const { return static_cast<int>(std::ceil(delay)) + 1; }
  [[nodiscard]] int longest() const { return first + count - 2; }
  /// The nearest delay that the rows of an open line can serve.
  [[nodiscard]] double clamped(double wanted) const {
    return std::clamp<double>(wanted, first + (hold == InputHold::linear || fresh ? 1 : 0),
                              longest());
  }

  [[nodiscard]] int columns(int states, int inputs) const {
    return states + count * inputs + (open ? 1 : 0);
  }
  [[nodiscard]] int column_of(int input_lag, int states, int inputs) const {
    return states + (input_lag - first) * inputs;
  }
  /// Whether the inputs that act in this row are known.
  template <class Row>
  [[nodiscard]] bool covers(const Row& row) const {
    return !open || row(row.size() - 1) >= depth();
  }
  /// The mean of the inputs that act in this row.
  template <class Row>
  [[nodiscard]] auto mean_input(const Row& row, int states, int inputs) const {
    const double share = early_share();
    const int late = column_of(lag(), states, inputs);
    return (1 - share) * row.segment(late, inputs) +
           share * row.segment(share > 0 ? late + inputs : late, inputs);
  }
  /// The input that sensors see at the end of the period.
  template <class Row>
  [[nodiscard]] auto last_input(const Row& row, int states, int inputs) const {
    const int late = column_of(lag(), states, inputs);
    const double next = hold == InputHold::linear     ? 1 - early_share()
                        : fresh && early_share() == 0 ? 1
                                                      : 0;
    return (1 - next) * row.segment(late, inputs) +
           next * row.segment(next > 0 ? late - inputs : late, inputs);
  }

  double delay = 0;
  int first = 0;
  int count = 1;
  /// The delay may change. A last column then says how many of the newest inputs are known; the
  /// older ones are guesses.
  bool open = false;
  /// If it is linear, the input moves evenly from its delayed value at the start of the period to
  /// that at the end.
  InputHold hold = InputHold::zero;
  /// A reading sees the input of its own row, not the one that acted until then.
  bool fresh = false;
};

}  // namespace flexplore::detail
