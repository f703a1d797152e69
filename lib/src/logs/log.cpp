#include "flexplore/log.hpp"

#include <cerrno>
#include <cstring>
#include <fstream>
#include <system_error>
#include <utility>

#include "logs/faults.hpp"
#include "logs/table.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using detail::Lines;
using detail::require;
using detail::Table;

constexpr std::size_t kValueLimit = 500'000'000;

/// Counts places of one kind, for a single warning.
struct Tally {
  std::int64_t count = 0;
  double first = 0;

  void add(double place) {
    if (count++ == 0) first = place;
  }
  void warn(Log& log, std::string_view file, std::string_view what, std::string_view unit) const {
    if (count == 0) return;
    log.warnings.push_back(fmt::format("{}: {} breaks the log {} time{}, first at {} {}", file,
                                       what, count, count == 1 ? "" : "s", unit, first));
  }
};

/// Appends a file's rows, and says for each whether it follows from the one before.
std::vector<bool> append_rows(Log& log, std::istream& stream, const std::string& name) {
  Lines lines(stream, name);
  Table table(lines, log.columns);
  Tally incomplete, backwards;
  std::vector<bool> follows;
  bool broken = true;
  for (Table::Row row = table.next(); row != Table::Row::end; row = table.next()) {
    const auto line = static_cast<double>(table.line());
    if (row == Table::Row::incomplete) incomplete.add(line);
    if (row != Table::Row::numbers) {
      broken = true;
      continue;
    }
    const double time = table.values().front();
    if (!broken && time <= log.times.back()) {
      broken = true;
      // A clock that starts again at 0 marks a new run, which is no fault.
      if (time != 0) backwards.add(line);
    }
    follows.push_back(!std::exchange(broken, false));
    log.times.push_back(time);
    log.values.insert(log.values.end(), table.values().begin() + 1, table.values().end());
    require(log.values.size() <= kValueLimit, "{}: the logs have more than {} values", name,
            kValueLimit);
  }
  require(!follows.empty(), "{}: there is no {}row below the header", name,
          incomplete.count > 0 ? "complete " : "");
  incomplete.warn(log, name, "an empty cell or a missing value", "line");
  backwards.warn(log, name, "a time that does not rise", "line");
  return follows;
}

void append(Log& log, std::istream& stream, const std::string& name) {
  const std::size_t first = log.times.size();
  const std::vector<bool> follows = append_rows(log, stream, name);
  const std::size_t states = log.columns.states.size();
  const std::size_t width = states + log.columns.inputs.size();
  const std::vector<bool> gap = detail::find_gaps(std::span(log.times).subspan(first), follows);
  const std::vector<bool> spike =
      detail::find_spikes(std::span(log.values).subspan(first * width), width, states);

  Tally gaps, spikes;
  std::size_t kept = first;
  for (std::size_t i = 0; i < follows.size(); ++i) {
    const double time = log.times[first + i];
    if (gap[i]) gaps.add(time);
    if (spike[i]) {
      spikes.add(time);
      continue;
    }
    if (kept > 0 && (!follows[i] || gap[i] || spike[i - 1])) log.breaks.push_back(kept);
    log.times[kept] = time;
    std::memmove(&log.values[kept++ * width], &log.values[(first + i) * width],
                 width * sizeof(double));
  }
  log.times.resize(kept);
  log.values.resize(kept * width);
  gaps.warn(log, name, "a gap", "time");
  spikes.warn(log, name, "a spike far outside a state's range", "time");
}

}  // namespace

Log read_logs(const std::vector<std::filesystem::path>& files, const LogColumns& columns) {
  require(!files.empty(), "no log is named");
  Log log{.columns = columns};
  for (const std::filesystem::path& file : files) {
    const std::string name = file.string();
    std::error_code error;
    require(!std::filesystem::is_directory(file, error), "{}: this is a folder, not a log", name);
    // A pipe has no size, and is counted as it is read.
    const std::uintmax_t size = std::filesystem::file_size(file, error);
    require(error || size <= Lines::kFileLimit, "{}: the file has {} bytes; the limit is {}", name,
            size, Lines::kFileLimit);
    std::ifstream stream(file, std::ios::binary);
    if (!stream)
      detail::refuse("{}: cannot read: {}", name, std::generic_category().message(errno));
    append(log, stream, name);
  }
  return log;
}

Log read_log(std::istream& stream, const std::string& name, const LogColumns& columns) {
  Log log{.columns = columns};
  append(log, stream, name);
  return log;
}

}  // namespace flexplore
