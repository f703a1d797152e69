#pragma once

#include <string_view>

namespace flexplore::detail {

struct TimeUnit {
  std::string_view symbol;
  long double seconds;
  std::string_view words;  ///< its other spellings, each between spaces
};

/// The unit with this symbol or name, or null.
const TimeUnit* find_time_unit(std::string_view word);

/// The unit that ends a label such as "t_ms", "Time [ms]" or "timeMillis", or null.
const TimeUnit* time_unit_in(std::string_view label);

}  // namespace flexplore::detail
