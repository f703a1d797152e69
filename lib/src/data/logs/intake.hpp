#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "data/logs/sheet.hpp"
#include "data/logs/time_column.hpp"
#include "flexplore/log.hpp"

namespace flexplore::detail {

/// How many values the logs of one call may have.
constexpr std::size_t kValueLimit = 500'000'000;

/// Takes the rows that the reader of any format finds, and fills a sheet with them.
class Intake {
 public:
  /// `room` is how many values may still come.
  Intake(Sheet& sheet, const LogOptions& options, std::size_t room);

  /// A new table starts, as where files were joined.
  void start_table();
  /// The time column's name, or its cell in a row of units.
  void note_time_label(std::string_view label) { time_.note_label(label); }
  /// The next rows belong to this run. An empty label goes on with the last.
  void name_run(std::string_view label);
  /// A log without a time column has no stamps.
  void add(std::int64_t line, const std::optional<Stamp>& stamp, std::span<const double> values);
  /// A row whose time is not known.
  void lose(std::int64_t line);
  /// Sets the times, and breaks the sheet between its runs.
  void finish();

 private:
  Sheet& sheet_;
  TimeColumn time_;
  std::size_t room_;
  bool has_runs_;
  bool broken_ = true;
  std::unordered_map<std::string, std::uint32_t> labels_;  ///< of this table
  std::uint32_t run_count_ = 0;
  std::uint32_t run_ = 0;
  std::vector<std::uint32_t> runs_;  ///< of each row
};

}  // namespace flexplore::detail
