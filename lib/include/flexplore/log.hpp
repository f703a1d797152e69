#pragma once

#include <cstddef>
#include <filesystem>
#include <iosfwd>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/timing.hpp"
#include "flexplore/types.hpp"

namespace flexplore {

/// Names in a log's header. Where no name is spelled exactly so, case, spaces and underscores are
/// ignored. Without a header, columns go by number from 0. In a MATLAB or NumPy file, a name is a
/// vector `t`, a field `data.t`, or a matrix's column `x[0]`.
struct LogColumns {
  /// May be empty if LogOptions::dt is given. "sec+nanosec" and "date+clock" name two columns, as
  /// does a comma. A column `nanosec` or `nsec` beside `sec` is found without that.
  std::string time;
  std::vector<std::string> states;
  std::vector<std::string> inputs;
};

/// What a file does not say about itself.
struct LogOptions {
  /// The seconds from row to row. It replaces the times of a time column, whose gaps still break.
  std::optional<double> dt{};
  /// The unit of a numeric time, which is then turned into seconds: ns, us, ms, s, min, h or d.
  /// Without it numbers stay as they are, except nanoseconds since 1970.
  std::string time_unit{};
  /// A column of numbers or words that tells the runs apart.
  std::string run{};
  /// An empty state cell, or a spike, is NaN in Log::values and no break. An empty input cell holds
  /// the last input, and rows without a known input are left out. Rows that have the same time and
  /// different sensors become one. Otherwise every value is finite.
  bool keep_missing = false;
  /// The files are parts of one recording, each with its own times and some of the columns. Unless
  /// those times agree, it needs keep_missing.
  bool merge = false;
  /// If it is linear, an empty input cell lies on the line between the values around it.
  InputHold input_hold = InputHold::zero;
};

/// Recorded rows, each with a time, a state, and the input that was applied until the next row.
struct Log {
  LogColumns columns;
  /// Dates, and ticks since 1970, count in seconds from the earliest row of their file.
  std::vector<double> times{};
  std::vector<double> values{};  ///< z = (x, u), row after row
  /// The rows that do not follow from the row before them, in rising order. Between two breaks
  /// the time rises.
  std::vector<std::size_t> breaks{};
  /// What was left out or read in another way than it was written, and where.
  std::vector<std::string> warnings{};
  /// The rows whose readings were all left out as spikes, in rising order.
  std::vector<std::size_t> left_out{};

  /// The values as an N x (d + m) matrix, as Explorer::warm_start takes them.
  [[nodiscard]] auto points() const {
    using Rows = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
    return Eigen::Map<const Rows>(values.data(), std::ssize(times),
                                  std::ssize(columns.states) + std::ssize(columns.inputs));
  }
};

/// Reads CSV, MATLAB and NumPy files into one log. It finds the format, the encoding, the
/// separator, the decimal mark, the header and the order of the rows by itself. The log breaks at a
/// file's end, at a new run, at a row with a missing value or a spike, at a gap in time, and where
/// the time does not rise. Throws BadInput, with the file, the line and the cause, for anything
/// that it cannot read in exactly one way.
Log read_logs(const std::vector<std::filesystem::path>& files, const LogColumns& columns);
Log read_logs(const std::vector<std::filesystem::path>& files, const LogColumns& columns,
              const LogOptions& options);

/// The same for one stream, which messages call `name`.
Log read_log(std::istream& stream, const std::string& name, const LogColumns& columns);
Log read_log(std::istream& stream, const std::string& name, const LogColumns& columns,
             const LogOptions& options);

}  // namespace flexplore
