#pragma once

#include <complex>
#include <filesystem>
#include <string>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/model.hpp"

namespace flexplore {

struct LinearizeOptions {
  /// The point. What is left out is chosen so that the model rests there, as near as possible to
  /// the middle of the data, or else to zero.
  std::vector<double> x{}, u{};
  /// The outputs are these states. By default they are those of `observe`, or those that the data
  /// have read, or all.
  std::vector<int> measured{};
  /// Of FitResult or Explorer::uncertainty. Without it, a response has no errors.
  const Uncertainty* uncertainty = nullptr;
};

/// Each list has a matrix of outputs by inputs for each frequency or time, row after row.
struct FrequencyResponse {
  std::vector<std::complex<double>> values;
  /// Standard errors, of the absolute value and of the angle in radians. Empty if not known.
  std::vector<double> magnitude_error{}, phase_error{};
};

/// dx/dt = A x + B u(t - delay) and y = C x + D u(t - delay), in distances from a point.
struct LinearSystem {
  [[nodiscard]] Eigen::Map<const Matrix> whole() const {
    return {matrices.data(), std::ssize(x) + std::ssize(y), std::ssize(x) + std::ssize(u)};
  }
  [[nodiscard]] Matrix a() const { return whole().topLeftCorner(std::ssize(x), std::ssize(x)); }
  [[nodiscard]] Matrix b() const { return whole().topRightCorner(std::ssize(x), std::ssize(u)); }
  [[nodiscard]] Matrix c() const { return whole().bottomLeftCorner(std::ssize(y), std::ssize(x)); }
  [[nodiscard]] Matrix d() const { return whole().bottomRightCorner(std::ssize(y), std::ssize(u)); }

  /// At these frequencies in rad/s, with the delay.
  [[nodiscard]] FrequencyResponse frequency_response(const std::vector<double>& frequencies) const;
  /// The outputs at these times after a step of 1 in each input, laid out as above.
  [[nodiscard]] std::vector<double> step_response(const std::vector<double>& times) const;
  /// Writes A, B, C, D, delay, x0, u0, y0, poles and zeros for MATLAB, atomically.
  void save(const std::filesystem::path& file) const;

  std::vector<double> x, u, y;                         ///< the point
  std::vector<double> matrices;                        ///< [A B; C D], column after column
  double delay = 0;                                    ///< in seconds
  std::vector<std::complex<double>> poles{}, zeros{};  ///< the slowest first
  /// That the point is not at rest, or is far from the data.
  std::vector<std::string> warnings{};

  /// What the errors are made of: how `matrices` moves with each independent error, what it is
  /// under each rival, and Uncertainty::lag.
  std::vector<std::vector<double>> deviations{}, rivals{};
  double lag = 0;
};

/// The model's linear view in continuous time. A network that has learned Euler's or RK4's steps
/// gives the system whose samples those steps are. Any other model gives its own slopes. Throws
/// BadInput for a wrong size, or where the model is not finite.
LinearSystem linearize(Model model, const LinearizeOptions& options = {});

}  // namespace flexplore
