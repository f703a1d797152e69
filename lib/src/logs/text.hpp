#pragma once

#include <iconv.h>

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace flexplore::detail {

/// Converts text from one encoding to another. If the system lacks either, it converts nothing.
class Converter {
 public:
  Converter(const char* from, const char* to);
  Converter(const Converter&) = delete;
  Converter& operator=(const Converter&) = delete;
  ~Converter();

  /// Appends as much as can be converted to `result`, and returns how many bytes that was.
  std::size_t convert(std::string_view text, std::string& result);

 private:
  [[nodiscard]] bool is_open() const;

  iconv_t handle_;
};

/// A UTF-8 name as each Windows and Mac code page that has its letters spells it.
std::vector<std::string> legacy_spellings(const std::string& name);

/// A name without case, spaces and underscores, and with full-width signs as ASCII.
std::u32string folded(std::string_view name);

/// A file's text for a message: in quotes, short, valid UTF-8 and without control characters.
std::string quote(std::string_view text);

}  // namespace flexplore::detail
