#pragma once

#include <cstdint>
#include <limits>
#include <string>
#include <vector>

namespace flexplore {

/// Keeps a parameter between two values. One that starts outside is moved to the nearer.
struct Bound {
  std::string name;  ///< as Model::parameter_name gives it, or a tensor's for all its entries
  double low = -std::numeric_limits<double>::infinity();
  double high = std::numeric_limits<double>::infinity();
};

/// What a parameter is. That decides its prior, its integrator in a fit, and whether it is
/// reported.
enum class Role : std::uint8_t {
  physical,  ///< a constant of the plant, whose value means something by itself
  weight,    ///< a part of a network
};

struct ParameterEstimate {
  std::string name;
  double value = 0;
  double standard_error = 0;  ///< infinite if the parameter is not identified
  bool identified = false;    ///< the data, not the regularization, determine the value
};

/// A term, against what it depends on.
struct Curve {
  std::string x_name, y_name;
  std::vector<double> x{}, y{};
};

/// A term that the plant has, and the model lacks.
struct Finding {
  /// delay, input-lag, sensor-lag, sensor-offset, dry-friction, input-shape, load, change or other.
  std::string kind;
  std::string where;  ///< such as "the rate of state 1"
  double size = 0;    ///< in the units of that place; a delay or a lag is in steps
  double standard_error = 0;
  std::vector<ParameterEstimate>
      estimates{};    ///< the model's parameters, with the term allowed for
  bool tied = false;  ///< it is another account of the finding before it, and fits about as well
  Curve curve{};      ///< empty for a term that is only a number
};

/// How well a fit or a run knows its model, and where. `linearize` makes error bands of it.
struct Uncertainty {
  /// Of the errors of all parameters, row after row. Empty for a model with very many.
  std::vector<double> covariance{};
  /// Other parameters that may be the right ones: those of another integrator, or of a finding.
  std::vector<std::vector<double>> rivals{};
  double lag = 0;  ///< in seconds: how far the model's delay may be off, with any lag that it lacks
  std::vector<int> measured{};  ///< the states that were read; empty under `observe`
  /// Of each state and then each input in the data. The mean is NaN for a state that is not known.
  std::vector<double> mean{}, low{}, high{};
};

}  // namespace flexplore
