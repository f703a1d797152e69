#pragma once

#include <cstddef>
#include <cstdint>
#include <iosfwd>
#include <optional>
#include <string>
#include <string_view>

#include "support/converter.hpp"

namespace flexplore::detail {

/// The lines of a text file, with any line end. UTF-16 and UTF-32 become UTF-8. Every other
/// encoding is passed through, because digits and separators are ASCII in all of them.
class Lines {
 public:
  static constexpr std::size_t kLineLimit = 1U << 20U;
  static constexpr std::uintmax_t kFileLimit = std::uintmax_t{16} << 30U;

  /// `start` is what has been read from the stream already.
  Lines(std::istream& stream, std::string name, std::string start = {});

  /// The next line without its end, valid until the next call.
  std::optional<std::string_view> next();
  /// Of the last line, counted from 1.
  [[nodiscard]] std::int64_t number() const { return number_; }
  /// The last line stopped at the end of the file, without a line end.
  [[nodiscard]] bool unfinished() const { return unfinished_; }
  [[nodiscard]] const std::string& name() const { return name_; }

  /// Throws BadInput with the file and the line before the cause.
  [[noreturn]] void refuse_line(std::int64_t line, std::string_view cause) const;

 private:
  bool read_more();

  std::istream& stream_;
  std::string name_;
  std::optional<Converter> converter_;
  std::string raw_;   ///< read, but not yet decoded
  std::string text_;  ///< decoded; handed out up to start_
  std::size_t start_ = 0;
  std::uintmax_t bytes_ = 0;
  std::int64_t number_ = 0;
  bool after_return_ = false;
  bool unfinished_ = false;
  bool damaged_ = false;  ///< what follows text_ cannot be decoded
};

}  // namespace flexplore::detail
