#pragma once

#include <optional>
#include <vector>

#include "estimate/information/gram_inverse.hpp"
#include "plant/parameter_bounds.hpp"

namespace flexplore::detail {

/// What the user knows of the first state.
struct FirstState {
  /// Nothing without an error. Throws BadInput unless both suit a state of this size.
  static std::optional<FirstState> from(const std::vector<double>& start,
                                        const std::vector<double>& error, int states);

  Vector x, deviations;
};

/// What is assumed before any sample.
struct Prior {
  /// About the model's present parameters. `strength` multiplies the precision.
  Prior(const Model& model, const ParameterBounds& bounds, int sensors,
        const std::vector<double>& noise, double strength = 1);

  /// Centres it on parameters that have been fitted from `first`. A parameter's size is the larger
  /// of its two values, since one that has come out near zero may well be as large as was thought.
  void centre_on(VectorIn theta, VectorIn first);
  /// The precision of each parameter. It yields to one that has moved further than expected, except
  /// to a factor that has shrunk.
  void write_precision(VectorIn theta, VectorOut precision) const;
  /// theta + step, but within the bounds, and not so far that the linearisation is useless.
  void write_next(VectorIn theta, VectorIn step, GramInverse& information, VectorOut next);
  void serialize(Archive& archive);

  Vector origin, deviations;
  std::vector<int> held;
  ParameterBounds bounds;
  /// The first parameters are a robot file's. They are no mere start, so a fit stays near them
  /// where the samples say little.
  bool is_informed;
  std::vector<int> factors;  ///< its gains and masses, which are positive
  bool noise_is_given;
  Vector least_noise;  ///< each sensor's variance, if that is given
  Vector least_spread;
  std::optional<FirstState> first_state{};
  /// For a plant that needs a controller: no disturbance falls far below what the data could show.
  bool expects_disturbances = false;
};

}  // namespace flexplore::detail
