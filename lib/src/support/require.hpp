#pragma once

#include <fmt/format.h>

#include <cmath>
#include <string_view>
#include <utility>

#include "flexplore/types.hpp"

namespace flexplore::detail {

template <class... Args>
[[noreturn]] void refuse(fmt::format_string<Args...> message, Args&&... args) {
  throw BadInput(fmt::format(message, std::forward<Args>(args)...));
}

template <class... Args>
void require(bool holds, fmt::format_string<Args...> message, Args&&... args) {
  if (!holds) [[unlikely]] {
    refuse(message, std::forward<Args>(args)...);
  }
}

inline void require_size(std::string_view name, Eigen::Index size, Eigen::Index expected) {
  require(size == expected, "{} has {} value{}, expected {}", name, size, size == 1 ? "" : "s",
          expected);
}

template <class Values>
void require_shape(std::string_view name, const Values& values, Eigen::Index rows,
                   Eigen::Index columns) {
  require(values.rows() == rows && values.cols() == columns, "{} is {} x {}, expected {} x {}",
          name, values.rows(), values.cols(), rows, columns);
}

/// Requires `expected` values, all finite.
inline void require_finite(std::string_view name, VectorIn values, Eigen::Index expected) {
  require_size(name, values.size(), expected);
  for (Eigen::Index i = 0; i < expected; ++i) {
    require(std::isfinite(values[i]), "{}[{}] is {}; it must be finite", name, i, values[i]);
  }
}

inline void require_between(std::string_view name, double value, double lowest, double highest) {
  require(value >= lowest && value <= highest, "{} is {}; it must be between {} and {}", name,
          value, lowest, highest);
}

inline void require_positive(std::string_view name, double value) {
  require(value > 0 && std::isfinite(value), "{} is {}; it must be positive and finite", name,
          value);
}

}  // namespace flexplore::detail
