#pragma once

#include <optional>
#include <vector>

#include "data/transitions.hpp"
#include "estimate/gate.hpp"
#include "flexplore/options.hpp"
#include "plant/input_history.hpp"

namespace flexplore::detail {

/// Turns readings into the state to act on, and into transitions that are fit to learn from: it
/// unwraps angles, rejects wild readings, and averages. A rejected reading is kept nowhere. The
/// model's prediction stands in for it.
class Observer {
 public:
  enum class Verdict : std::uint8_t { ready, waiting, wild };

  /// The dynamics, whose delay line the transitions follow, and the history must outlive it.
  Observer(const Options& options, Dynamics& dynamics, InputHistory& history);

  /// Takes the reading one period after the last, and the input that was applied in place of the
  /// newest, if it is given. The history gets that input, unless it is wild.
  Verdict follow(VectorIn reading, const std::optional<Eigen::Ref<const Vector>>& applied);
  /// Takes a reading that does not follow from the last.
  void jump(VectorIn reading);

  [[nodiscard]] auto state() const { return sample_.head(d_); }
  /// Whether the state is a reading of an ordinary size. Any other may be acted on, but must not be
  /// remembered: it may yet turn out to be wild.
  [[nodiscard]] bool is_familiar() const { return standing_ == kFamiliar; }

  /// The transition, once follow has said that it is ready.
  [[nodiscard]] auto point() const { return transition_.head(transition_.size() - d_); }
  [[nodiscard]] auto rate() const { return transition_.tail(d_); }

  // A checkpoint has the history between these two.
  void serialize_state(Archive& archive) { archive.numbers(sample_.head(d_)); }
  void serialize(Archive& archive);

 private:
  enum Standing : std::uint8_t { kFamiliar, kUnfamiliar, kPredicted };

  void write_point();
  void drop(VectorIn reading, bool has_leapt);
  Verdict smooth();

  int d_, m_;
  std::vector<int> angles_;
  Dynamics& dynamics_;
  InputHistory& history_;
  Gate gate_;
  int standing_ = kFamiliar;
  Vector sample_;      ///< what the gate sees: the state, the newest input and the rate
  Vector transition_;  ///< the point and the rate
  Transitions recent_;
};

}  // namespace flexplore::detail
