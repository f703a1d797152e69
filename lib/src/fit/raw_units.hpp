#pragma once

#include <memory>
#include <vector>

#include "estimate/learners/standardiser.hpp"
#include "estimate/least_squares.hpp"
#include "flexplore/log.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

/// Lets a plain network on raw units be fitted as if its features and rates were standardised.
///
/// That is a linear change of variables, theta = T phi, in the layers that read the features and in
/// those that give the rates. The minimiser works on phi, and the module only ever sees theta. For
/// any other model T is the identity. A problem's values are theta, and then any others.
class RawUnits {
 public:
  /// State column j reads the state measured[j], and `angles` are the columns that wrap. NaN is a
  /// missing reading. A hidden state is taken to be of size 1. The model stays as it is.
  RawUnits(const Model& model, const Log& log, const std::vector<int>& measured,
           const std::vector<int>& angles);

  /// Where to start: `values` if the network has been trained, and otherwise the same weights read
  /// as standardised ones. It calls the problem's loss.
  [[nodiscard]] Vector start(LeastSquaresProblem& problem, const Vector& values) const;

  /// As detail::minimize, with the values and their bounds in raw units.
  bool minimize(LeastSquaresProblem& problem, Vector& values, const MinimizeOptions& options) const;

 private:
  std::shared_ptr<Standardiser> standardiser_;  ///< null for the identity
};

}  // namespace flexplore::detail
