#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace flexplore::detail {

/// Counts places of one kind, for a single warning.
struct Tally {
  std::int64_t count = 0;
  double first = 0;

  void add(double place) {
    if (count++ == 0) first = place;
  }
};

/// The rows from `begin` up to `end`.
struct Stretch {
  std::size_t begin = 0;
  std::size_t end = 0;
};

/// One file's rows, on their way into a log.
struct Sheet {
  std::string name;
  std::string_view place = "line";  ///< what `lines` counts
  std::size_t states = 0;
  std::size_t width = 0;
  long double origin = 0;  ///< what the times count from, in seconds
  std::vector<double> times{};
  std::vector<double> values{};  ///< row after row, the states first; NaN where one is missing
  std::vector<std::uint32_t> lines{};
  std::vector<bool> follows{};  ///< from the row before
  Tally incomplete{};           ///< the lines that were left out for a missing value
  Tally backwards{};            ///< the lines whose time does not rise
  Tally gaps{};                 ///< the times after them
  std::vector<std::string> warnings{};

  [[nodiscard]] std::size_t rows() const { return lines.size(); }
  [[nodiscard]] double& at(std::size_t row, std::size_t column) {
    return values[row * width + column];
  }
  [[nodiscard]] double at(std::size_t row, std::size_t column) const {
    return values[row * width + column];
  }
  [[nodiscard]] bool has(std::size_t row, std::size_t column) const {
    return !std::isnan(at(row, column));
  }
  /// From each break to the next.
  [[nodiscard]] std::vector<Stretch> stretches() const;

  /// Puts the row `order[i]` at `begin + i`. The breaks stay where they are.
  void rearrange(std::size_t begin, std::span<const std::size_t> order);
  void swap_rows(std::size_t a, std::size_t b);
  /// Removes the marked rows, and closes the sheet up over them.
  void remove(const std::vector<bool>& marked);
  /// Removes the marked rows, and breaks where they were.
  void cut(const std::vector<bool>& marked);

  void warn(std::string_view text);
  /// "`what` 2 times, first at `unit` 7`advice`", unless the tally is empty.
  void warn(const Tally& tally, std::string_view what, std::string_view unit,
            std::string_view advice = {});
};

/// The value that this share of the values does not exceed, or 0 if there are none.
double quantile_of(std::vector<double> values, double share);

}  // namespace flexplore::detail
