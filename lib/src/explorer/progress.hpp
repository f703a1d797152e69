#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// Notices when exploring has ceased to bring anything, which would otherwise look like a model
/// that is known. It asks no model, as a model can explain a dead rig too. Nothing allocates after
/// construction.
class Progress {
 public:
  /// `angles` are the readings that wrap.
  Progress(int readings, int inputs, std::vector<int> angles);

  struct Sample {
    VectorIn reading;  ///< NaN where it is missing
    VectorIn input;    ///< that led to it
    bool follows;      ///< from the last reading, without a jump
    bool is_wild;      ///< the reading was rejected
    bool wasted;       ///< it should have taught something, and did not
  };
  /// Does a bounded share of the tests.
  void note(const Sample& sample);

  /// By the last tests, or nothing.
  [[nodiscard]] std::string_view warning() const;
  /// The same, by new tests.
  [[nodiscard]] std::string_view assess() const;

  void serialize(Archive& archive);

 private:
  [[nodiscard]] int pairs() const { return readings_ * inputs_; }
  [[nodiscard]] auto row(int age) const { return rows_.col((next_ + size_ - 1 - age) % size_); }
  enum class Response : std::uint8_t { none, unknown, seen };
  /// What the recent samples show of this pair's input in its reading.
  [[nodiscard]] Response test(int pair) const;
  [[nodiscard]] std::string_view warning(bool responds) const;

  int readings_, inputs_;
  std::vector<int> angles_;
  Matrix rows_;  ///< a ring of columns: the readings, the inputs, and 1 if the sample follows
  int size_ = 0, next_ = 0;
  int wasted_ = 0;    ///< samples in a row
  int pair_ = 0;      ///< the next to test, which is the last that responded
  int untested_ = 0;  ///< pairs, in this round
  int responds_ = 1;
  int has_responded_ = 0;
};

}  // namespace flexplore::detail
