#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace flexplore::detail {

/// What a row says about its time. A long double holds nanoseconds since 1970 exactly.
struct Stamp {
  enum class Kind : std::uint8_t {
    number,
    date,         ///< seconds since 1970, in an unknown zone
    zoned_date,   ///< seconds since 1970
    clock,        ///< seconds since midnight
    short_clock,  ///< 60 a + b for a:b, which may be hours and minutes or minutes and seconds
  };
  Kind kind = Kind::number;
  /// Some rows can be read in two ways, and only the whole column tells which is right: 01/02/2024
  /// with the day or the month first, and seconds with or without the nanoseconds beside them.
  /// A reading that is impossible is NaN.
  long double value = 0;
  long double other = value;
};

/// Reads a date, a time of day or both, with or without a zone.
std::optional<Stamp> read_stamp(std::string_view text);

/// Seconds and the nanoseconds beside them.
Stamp join_stamp(long double seconds, long double nanoseconds);

}  // namespace flexplore::detail
