#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/log.hpp"
#include "report/report.hpp"

namespace flexplore::report {

/// Charts of held-out rows, and of a simulation of the same rows. NaN is a missing value.
class FitCharts {
 public:
  /// Of the first `rows` rows, which `measured` must have. Both logs must outlive it.
  FitCharts(const Log& measured, const Log& simulated, std::size_t rows);

  [[nodiscard]] Chart comparison(std::size_t state) const;
  [[nodiscard]] Chart input(std::size_t input) const;
  /// A measured column by itself. The inputs come after the states.
  [[nodiscard]] Chart column(std::size_t index, const std::string& label) const;
  [[nodiscard]] Chart residuals(std::size_t state) const;
  /// Of the residuals with an input at each lag. Nothing if either is constant or too short.
  [[nodiscard]] std::optional<Chart> correlation(std::size_t state, std::size_t input) const;

 private:
  /// The simulated column, with NaN where it has run away. Says in `title` if it has.
  [[nodiscard]] std::vector<double> simulated(std::size_t state, std::string& title) const;
  [[nodiscard]] std::vector<double> errors(std::size_t state, std::string& title) const;
  /// A line with few points that looks like the full one.
  [[nodiscard]] Series line(const std::string& name, const std::vector<double>& values) const;

  const Log &measured_, &simulated_;
  std::vector<double> clock_;       ///< the time of each row, with the parts laid end to end
  std::vector<std::size_t> parts_;  ///< for each row, the number of breaks up to it
  std::string clock_name_;
};

}  // namespace flexplore::report
