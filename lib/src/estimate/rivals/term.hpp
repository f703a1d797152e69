#pragma once

// The small terms that a rival adds to the user's model.

#include <array>
#include <cstdint>
#include <string_view>

namespace flexplore::detail {

enum class Form : std::uint8_t {
  // A screen looks for these.
  delay,
  input_lag,
  sensor_lag,
  offset,
  drifting_offset,
  friction,
  dead_zone,
  moved_dead_zone,  ///< about an input that is not zero
  saturation,
  asymmetry,
  load,
  slow_load,  ///< a smooth function of time
  change,
  other,
  // These are found in other ways.
  smooth_input,
  drifting_load,
  repeats,
  difference
};
constexpr int kScreenedForms = static_cast<int>(Form::other) + 1;

/// What a term is added to.
enum class Port : std::uint8_t { rate, input, reading, parameter };

/// The most values of a term, which are those of a polynomial of the fifth degree.
constexpr int kMostValues = 6;
/// Each value is expected to be within about this of zero. That is what makes a term small.
constexpr double kSmall = 0.1;
/// A term or a move below this share of what it belongs to draws no warning.
constexpr double kNegligible = 1e-3;

/// The coefficients of a smooth function fall geometrically, so each degree counts half as much.
inline double weight_of_degree(int degree) { return 1.0 / (1U << static_cast<unsigned>(degree)); }

struct FormEntry {
  std::string_view kind;  ///< as in Finding
  std::string_view called;
  int sizes;   ///< its first values, which are zero if the term is absent
  int values;  ///< the others give its shape
  /// The bounds of each size, and of each other value.
  std::array<double, 2> size_range, shape_range;
  std::string_view
      seems;  ///< what the user is told: {0} is the place, {1} the size, {2} the source
  std::string_view remedy;  ///< the same; here {1} is the shape
};
const FormEntry& entry_of(Form form);

struct Term {
  static constexpr int kAll = -1, kNone = -1;

  [[nodiscard]] const FormEntry& entry() const { return entry_of(form); }
  /// What it adds at this value of its source, under these values of its own. `slopes` gets the
  /// slope in the source, and then that in each value.
  double added(const double* own, double signal, double* slopes) const;
  /// The mean slope in each size from zero to a small one. Unlike the slope at zero, that sees a
  /// kink which no sample is on.
  void write_secants(double signal, double* secants) const;
  /// Whether it is a function of its source, as opposed to one of the past.
  [[nodiscard]] bool is_static() const;
  /// In the units of its source: the width of a friction's slope, or the middle of a dead zone.
  [[nodiscard]] double shape() const;

  Form form;
  Port port;
  int target;
  int source = kNone;  ///< an index in (x, u, clock). The clock runs from -1 to 1.
  /// The source counts from this centre in these widths, and the term in this scale. The centre of
  /// a change is its clock.
  double centre = 0, width = 1, scale = 1;
  bool wraps = false;  ///< the source is an angle
  /// Twice the logarithm of how many places there are for such a term.
  double rarity = 0;
  std::array<double, kMostValues> values{};
  double size = 0, error = 0;  ///< as in Finding, once it has been fitted
};

}  // namespace flexplore::detail
