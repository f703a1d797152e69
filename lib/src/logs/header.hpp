#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "flexplore/log.hpp"
#include "support/lines.hpp"

namespace flexplore::detail {

/// How a table is laid out.
struct Header {
  char separator = ',';
  std::size_t cells = 0;
  std::size_t named = 0;            ///< without the unnamed cells at the end
  std::vector<std::size_t> places;  ///< of the time, the states and the inputs
};

/// Recognises the header among a file's lines: it is the line that has all the names asked for.
class HeaderFinder {
 public:
  /// Throws BadInput if a name is empty or repeated.
  HeaderFinder(const LogColumns& columns, const Lines& lines);

  /// Throws BadInput if the line has all the names, but it is not clear which column is which.
  std::optional<Header> match(std::string_view line);
  /// Throws BadInput with what the likeliest line lacked.
  [[noreturn]] void give_up() const;

  [[nodiscard]] const std::string& name(std::size_t column) const { return wanted_[column].name; }

 private:
  struct Wanted {
    std::string name;
    std::vector<std::u32string> keys;  ///< folded, in each encoding
  };

  std::optional<Header> match(std::string_view line, char separator);
  void note_miss(std::size_t found, const Wanted& lacking);

  const Lines& lines_;
  std::vector<Wanted> wanted_;
  std::vector<std::string_view> cells_;
  std::pair<std::size_t, std::size_t> best_score_{};
  std::int64_t best_line_ = 0;
  std::string best_cause_;
};

}  // namespace flexplore::detail
