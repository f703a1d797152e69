#pragma once

#include <iconv.h>

#include <cstddef>
#include <string>
#include <string_view>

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

}  // namespace flexplore::detail
