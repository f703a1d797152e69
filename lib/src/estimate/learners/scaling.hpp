#pragma once

#include "data/transitions.hpp"
#include "estimate/learners/standardiser.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// The share of the signal that counts as noise: all of it until the transitions outnumber the
/// parameters, and then quickly less. Tame first fits extrapolate better, and lead a network into
/// better minima. Without it, the worst error of ten on the paper's cartpole is 7 times as large.
double early_doubt(int parameters, double transitions);

/// Whether the given weights fit is asked from the first of these transitions on. Asked at once,
/// the error on the paper's arm is 2.4 times as large. After the last, a machine that reaches
/// further never loses what it has learned.
constexpr double kFirstVerdict = 4, kLastVerdict = 80;

/// Transitions to try weights on, and room for their predicted rates.
struct Trial {
  Dynamics& dynamics;
  MatrixIn rows, rates;
  MatrixOut predicted;
};
/// The square error under the given weights, over that under those that silence the network. The
/// model is left with the second.
double share_left(Trial trial, VectorIn given, VectorIn silent);
/// Weights fit if they leave less.
constexpr double kFittingShare = 0.3;

/// Follows the plant's units while exploration widens its range.
///
/// The weights of an untrained network were drawn for standardised data. They are written into the
/// module as such, and again whenever the range has outgrown them early in the run. A network that
/// already fits keeps its weights.
class Scaling {
 public:
  /// The dynamics must outlive it.
  explicit Scaling(Dynamics& dynamics);

  /// Counts a transition, and notes whether it lies far beyond those of the last update.
  void see(VectorIn z, VectorIn rate);
  [[nodiscard]] bool is_due() const { return seen_ >= due_; }
  /// Measures the units again. Returns true if it has replaced the model's weights.
  bool update(const Transitions& memory);
  /// Says that the model's weights have been learned, and are never to be replaced.
  void trust();

  [[nodiscard]] bool has_network() const { return standardiser_.has_network(); }
  [[nodiscard]] bool is_untrained() const { return standing_ == kUntrained; }
  /// 1 for each parameter of the network, and 0 for the others.
  [[nodiscard]] const Vector& members() const { return standardiser_.members(); }
  [[nodiscard]] const Units& units() const { return standardiser_.units(); }
  /// The initial weights, in the present units.
  [[nodiscard]] const Vector& origin() const { return origin_; }
  /// For each state, the RMS of its rate or of the model's error, whichever is more.
  [[nodiscard]] const Vector& sizes() const { return sizes_; }

  void serialize(Archive& archive);

 private:
  enum Standing : std::uint8_t { kUndecided, kUntrained, kTrained };

  void sample(const Transitions& memory);
  bool fits_as_given();
  /// Judges the given weights, and says whether the origin is to replace the present ones.
  bool choose_weights();

  Dynamics& dynamics_;
  Standardiser standardiser_;
  int standing_ = kUndecided;
  double seen_ = 0, due_ = 1;
  Vector given_, origin_, drawn_scales_;
  Vector middle_, reach_;  ///< of the states and then the rates, in the sample
  Vector sizes_, scratch_, current_;
  Matrix rows_, points_, rates_, predicted_;
};

}  // namespace flexplore::detail
