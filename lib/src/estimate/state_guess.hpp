#pragma once

#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// Guesses where the state is, and how far it moves, from the model alone. Nothing allocates after
/// construction.
class StateGuess {
 public:
  /// The dynamics have the default delay line. They and the sensors must outlive it. Throws
  /// BadInput unless `start` is empty or a state.
  StateGuess(Dynamics& dynamics, const Sensors& sensors, const std::vector<double>& start);

  /// Finds a state that gives these readings, and drives the model from there with the columns of
  /// `inputs`, each held for a few steps. A plant that is `controlled` would not stay where it is
  /// without its controller, so its rehearsal is short.
  void rehearse(VectorIn reading, MatrixIn inputs, bool controlled = false);

  // What the last rehearsal found.
  Vector guess;
  Vector spread;         ///< of each state about the guess
  Vector change;         ///< of each state in a period
  Vector output_spread;  ///< of each sensor

 private:
  /// Returns the steps that stayed finite, which `path_` then holds.
  int drive(MatrixIn inputs, int steps);

  Dynamics& dynamics_;
  const Sensors& sensors_;
  int d_, m_;
  Vector start_;
  Matrix path_, path_outputs_, point_, by_theta_, by_state_;
};

}  // namespace flexplore::detail
