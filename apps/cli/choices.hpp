#pragma once

#include <algorithm>
#include <span>
#include <string>
#include <string_view>

#include "support/require.hpp"

namespace flexplore::cli {

inline std::string listed(std::span<const char* const> names) {
  std::string text;
  for (const char* name : names) text += (text.empty() ? "" : ", ") + std::string(name);
  return text;
}

/// The place of a name among the choices. Throws BadInput, which lists them, if it is not one.
inline std::size_t index_of(std::string_view kind, std::span<const char* const> names,
                            std::string_view name) {
  const auto found = std::find(names.begin(), names.end(), name);
  detail::require(found != names.end(), "unknown {} '{}'; choose {}", kind, name, listed(names));
  return static_cast<std::size_t>(found - names.begin());
}

}  // namespace flexplore::cli
