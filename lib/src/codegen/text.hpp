#pragma once

#include <initializer_list>
#include <string>
#include <string_view>
#include <utility>

namespace flexplore::detail::codegen {

// C is written from patterns, in which `word` in backquotes is a blank to fill in. Two marks stay
// until the end: @ is the export's name, and $ the suffix of a float literal or function.

using Blanks = std::initializer_list<std::pair<std::string_view, std::string>>;

inline std::string replaced(std::string_view text, std::string_view from, std::string_view to) {
  std::string result;
  for (std::size_t at = 0; (at = text.find(from)) != std::string_view::npos;) {
    result.append(text.substr(0, at)).append(to);
    text.remove_prefix(at + from.size());
  }
  return result.append(text);
}

inline std::string filled(std::string_view pattern, Blanks blanks) {
  std::string text(pattern);
  for (const auto& [word, value] : blanks) {
    text = replaced(text, std::string(1, '`').append(word).append(1, '`'), value);
  }
  return text;
}

}  // namespace flexplore::detail::codegen
