#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// A column that was asked for, and where a file has it.
struct Column {
  /// The place of one that another part of the recording has.
  static constexpr std::size_t kElsewhere = SIZE_MAX;

  std::string name;
  std::size_t place = 0;
};

/// Where a file has all that was asked for.
struct Places {
  std::optional<Column> time;
  std::optional<Column> time_part;  ///< the nanoseconds after seconds, or the clock after a date
  bool part_is_guessed = false;     ///< it was not asked for, but its name fits the time's
  std::optional<Column> run;
  std::vector<Column> values;  ///< the states and the inputs

  /// One more than the highest place.
  [[nodiscard]] std::size_t extent() const;
};

/// Looks for the names that were asked for among those that a file has.
class ColumnFinder {
 public:
  struct Match {
    Places places;
    std::size_t found = 0;
    std::string lacking;  ///< the first name that is not there
    std::string doubt;    ///< why it is not clear which column is which
  };

  /// Throws BadInput if a name is empty or repeated. A file that is only a part of the recording
  /// needs the time, and any one of the other columns.
  ColumnFinder(const LogColumns& columns, const std::string& run, bool in_parts = false);

  [[nodiscard]] Match match(std::span<const std::string_view> names) const;
  /// The places, if every name is a number.
  [[nodiscard]] const std::optional<Places>& numbered() const { return numbered_; }

 private:
  struct Wanted {
    explicit Wanted(std::string_view given);

    std::string name;
    std::vector<std::u32string> keys;  ///< folded, in each encoding
  };

  /// `locate` gives a name's place. `whole_time` says that the time is not two columns.
  template <class Locate>
  Places place_all(bool whole_time, Locate locate) const;

  std::optional<Wanted> time_;
  std::vector<Wanted> time_halves_;  ///< of a name with a plus or a comma
  std::optional<Wanted> run_;
  std::vector<Wanted> values_;
  std::optional<Places> numbered_;
  bool in_parts_;
};

/// The first of the names in quotes, for a message.
std::string list_names(std::span<const std::string_view> names);

}  // namespace flexplore::detail
