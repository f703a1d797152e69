#pragma once

#include <cmath>
#include <optional>
#include <vector>

#include "estimate/information/gram_inverse.hpp"
#include "estimate/layers/layer_units.hpp"
#include "estimate/learners/replay.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// Keeps the Kronecker factors of M true to a network that changes as it learns.
///
/// Each new transition goes into them at once. A few remembered ones go through the present weights
/// with it, and from the squares of those, one factor after another is built again. The factors are
/// numbered 2 l for the inputs of layer l, and 2 l + 1 for its adjoints. Only the constructor
/// allocates.
class LayerSurvey {
 public:
  /// All but the options must outlive it.
  LayerSurvey(Layering& layering, Dynamics& dynamics, GramInverse& information,
              const Options& options);

  /// Whether the model's error at a transition is finite.
  bool predicts(VectorIn z, VectorIn rate);
  /// Notes that error, before the model learns the transition.
  void try_out(VectorIn z, VectorIn rate);
  /// Remembers a transition, and adds it to the layers' part of M. Returns half the increase of
  /// log det M.
  double add(VectorIn z, VectorIn rate, Generator& generator);

  [[nodiscard]] const Layering& layering() const { return layering_; }
  [[nodiscard]] LayerUnits& units() { return units_; }
  [[nodiscard]] Replay& replay() { return replay_; }
  /// The transitions so far, less those forgotten.
  [[nodiscard]] double count() const { return count_; }
  /// Whether the number of transitions is even. Only then is a factor built again.
  [[nodiscard]] bool is_even() const { return std::fmod(units_.seen(), 2) == 0; }
  /// The factor that the last call of add has built again, if any.
  [[nodiscard]] std::optional<int> rebuilt() const { return rebuilt_; }
  /// What it was built from, up to a scale.
  [[nodiscard]] const Floats& squares(int factor) const { return squares_[factor]; }

  /// The model's network with its present weights, for up to kMostPoints.
  LayerSweep& network();
  static constexpr int kMostPoints = 16;

  void serialize(Archive& archive);

 private:
  void sweep_sample(VectorIn z, VectorIn rate, Generator& generator);

  const Layering& layering_;
  Dynamics& dynamics_;
  GramInverse& information_;
  double forgetting_, count_ = 0;
  LayerUnits units_;
  Replay replay_;
  LayerSweep sweep_;
  std::uint64_t loaded_ = 0;  ///< the revision of the model that it has, or 0
  std::vector<Floats> squares_;
  Vector rows_in_;    ///< of each of those sums
  double place_ = 0;  ///< in the memory, from 0 to 1
  int next_ = 0, waited_ = 0, longest_wait_;
  std::optional<int> rebuilt_;
  Matrix points_, seeds_, error_;
  Floats work_;
};

}  // namespace flexplore::detail
