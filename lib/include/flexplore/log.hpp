#pragma once

#include <cstddef>
#include <filesystem>
#include <iosfwd>
#include <string>
#include <vector>

#include "flexplore/types.hpp"

namespace flexplore {

/// Names in a log's header. Where no name is spelled exactly so, case, spaces and underscores are
/// ignored.
struct LogColumns {
  std::string time;
  std::vector<std::string> states;
  std::vector<std::string> inputs;
};

/// Recorded rows, each with a time, a state, and the input that was applied until the next row.
struct Log {
  LogColumns columns;
  std::vector<double> times{};
  std::vector<double> values{};  ///< z = (x, u), row after row
  /// The rows that do not follow from the row before them, in rising order. Between two breaks
  /// the time rises.
  std::vector<std::size_t> breaks{};
  /// What was left out, and where.
  std::vector<std::string> warnings{};

  /// The values as an N x (d + m) matrix, as Explorer::warm_start takes them.
  [[nodiscard]] auto points() const {
    using Rows = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
    return Eigen::Map<const Rows>(values.data(), std::ssize(times),
                                  std::ssize(columns.states) + std::ssize(columns.inputs));
  }
};

/// Reads CSV files into one log. It finds the encoding, the separator, the decimal mark and the
/// header by itself. The log breaks at a file's end, at a row with a missing value or a spike, at a
/// gap in time, and where the time does not rise. Throws BadInput, with the file, the line and the
/// cause, for anything that it cannot read in exactly one way.
Log read_logs(const std::vector<std::filesystem::path>& files, const LogColumns& columns);

/// The same for one stream, which messages call `name`.
Log read_log(std::istream& stream, const std::string& name, const LogColumns& columns);

}  // namespace flexplore
