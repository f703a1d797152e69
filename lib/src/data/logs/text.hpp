#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace flexplore::detail {

/// A UTF-8 name as each Windows and Mac code page that has its letters spells it.
std::vector<std::string> legacy_spellings(const std::string& name);

/// A name without case, spaces and underscores, and with full-width signs as ASCII.
std::u32string folded(std::string_view name);

/// A file's text for a message: in quotes, short, valid UTF-8 and without control characters.
std::string quote(std::string_view text);

}  // namespace flexplore::detail
