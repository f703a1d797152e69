#include "flexplore/log.hpp"

#include <cerrno>
#include <fstream>
#include <functional>
#include <system_error>
#include <utility>

#include "data/logs/faults.hpp"
#include "data/logs/merge.hpp"
#include "data/logs/missing.hpp"
#include "data/logs/order.hpp"
#include "data/logs/source.hpp"
#include "data/logs/spacing.hpp"
#include "data/logs/text.hpp"
#include "data/logs/units.hpp"
#include "data/logs/wraps.hpp"
#include "support/lines.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore {
namespace detail {
namespace {

void check_log_options(const LogColumns& columns, const LogOptions& options) {
  if (options.dt) require_positive(option("dt"), *options.dt);
  require(!columns.time.empty() || options.dt,
          "no time column is named; name one with {}, or give the step with {}", option("time"),
          option("dt"));
  require(!options.merge || (!options.dt && options.run.empty()),
          "{} joins the files by their times, so it cannot be used with {}", option("merge"),
          option(options.dt ? "dt" : "run"));
  if (options.time_unit.empty()) return;
  require(find_time_unit(options.time_unit) != nullptr,
          "{} is {}; it must be ns, us, ms, s, min, h or d", option("time_unit"),
          quote(options.time_unit));
  require(!columns.time.empty(), "{} needs a time column; {} is in seconds", option("time_unit"),
          option("dt"));
}

template <class Value>
void append_to(std::vector<Value>& all, std::vector<Value> more) {
  if (all.empty()) {
    all = std::move(more);
  } else {
    all.insert(all.end(), more.begin(), more.end());
  }
}

/// Takes files through the stages of reading, and joins them into one log.
class LogBuilder {
 public:
  LogBuilder(const LogColumns& columns, const LogOptions& options)
      : options_(options), finder_(columns, options.run, options.merge), log_{.columns = columns} {
    check_log_options(columns, options);
  }

  void add(std::istream& stream, const std::string& name, const std::filesystem::path& file) {
    add(name,
        [&](Sheet& sheet, Intake& intake) { read_source(stream, file, finder_, sheet, intake); });
  }

  void add(const HeldArrays& arrays, const std::string& name) {
    add(name, [&](Sheet& sheet, Intake& intake) { read_source(arrays, finder_, sheet, intake); });
  }

  void add(const std::filesystem::path& file) {
    const std::string name = file.string();
    std::error_code error;
    require(!std::filesystem::is_directory(file, error), "{}: this is a folder, not a log{}", name,
            std::filesystem::exists(file / "metadata.yaml", error)
                ? "; if it is a ROS 2 bag, export it as CSV with PlotJuggler"
                : "");
    // A pipe has no size, and is counted as it is read.
    const std::uintmax_t size = std::filesystem::file_size(file, error);
    require(error || size <= Lines::kFileLimit, "{}: the file has {} bytes; the limit is {}", name,
            size, Lines::kFileLimit);
    std::ifstream stream(file, std::ios::binary);
    if (!stream) refuse("{}: cannot read: {}", name, std::generic_category().message(errno));
    add(stream, name, error ? std::filesystem::path() : file);
  }

  /// Messages call the files `name`.
  Log finish(const std::string& name) {
    if (options_.merge) take(merged(std::move(parts_), log_.columns, name));
    for (Eigen::Index i = 0; i < std::ssize(log_.columns.states); ++i) {
      require(!log_.points().col(i).array().isNaN().all(), "{}: column {} has no reading", name,
              quote(log_.columns.states[static_cast<std::size_t>(i)]));
    }
    return std::move(log_);
  }

 private:
  void add(const std::string& name, const std::function<void(Sheet&, Intake&)>& read) {
    const std::size_t states = log_.columns.states.size();
    Sheet sheet{.name = name, .states = states, .width = states + log_.columns.inputs.size()};
    Intake intake(sheet, options_, kValueLimit - values_);
    read(sheet, intake);
    intake.finish();
    require(sheet.rows() > 0 || sheet.incomplete.count > 0, "{}: there is no row below the header",
            name);
    values_ += sheet.values.size();
    options_.merge ? parts_.push_back(std::move(sheet)) : take(std::move(sheet));
  }

  void take(Sheet sheet) {
    require_values(sheet);
    set_times(sheet);
    remove_faults(sheet);
    undo_wraps(sheet, log_.columns.states);
    for (const std::size_t row : remove_spikes(sheet, options_.keep_missing))
      log_.left_out.push_back(log_.times.size() + row);

    for (std::size_t row = 0; row < sheet.rows(); ++row) {
      const std::size_t index = log_.times.size() + row;
      if (index > 0 && (row == 0 || !sheet.follows[row])) log_.breaks.push_back(index);
    }
    append_to(log_.times, std::move(sheet.times));
    append_to(log_.values, std::move(sheet.values));
    append_to(log_.warnings, std::move(sheet.warnings));
  }

  /// A sensor may be absent from one of several files, if missing readings are kept.
  void require_values(const Sheet& sheet) const {
    for (std::size_t i = options_.keep_missing ? sheet.states : 0; i < sheet.width; ++i) {
      std::size_t row = 0;
      while (row < sheet.rows() && !sheet.has(row, i)) ++row;
      const LogColumns& columns = log_.columns;
      require(row == 0 || row < sheet.rows(), "{}: column {} is empty, so there is no complete row",
              sheet.name,
              quote(i < sheet.states ? columns.states[i] : columns.inputs[i - sheet.states]));
    }
  }

  void set_times(Sheet& sheet) const {
    if (log_.columns.time.empty()) return count_times(sheet, *options_.dt);
    put_oldest_first(sheet);
    if (options_.keep_missing || options_.merge) merge_sensors(sheet);
    if (options_.dt) return replace_times(sheet, *options_.dt);
    undo_rounding(sheet);
  }

  void remove_faults(Sheet& sheet) const {
    if (!options_.keep_missing) cut_incomplete_rows(sheet);
    break_at_setbacks(sheet);
    break_at_gaps(sheet);
    sheet.warn(sheet.incomplete, "an empty cell or a missing value breaks the log", sheet.place);
    sheet.warn(sheet.backwards, "a time that does not rise breaks the log", sheet.place);
    sheet.warn(sheet.gaps, "a gap breaks the log", "time");
    if (options_.keep_missing) hold_inputs(sheet, options_.input_hold);
    require(sheet.rows() > 0, "{}: there is no {}", sheet.name,
            options_.keep_missing ? "row with a time and a known input"
                                  : "complete row below the header");
  }

  const LogOptions& options_;
  ColumnFinder finder_;
  Log log_;
  std::vector<Sheet> parts_;  ///< that are yet to be merged
  std::size_t values_ = 0;    ///< that have been read
};

}  // namespace

Log read_held_logs(const std::vector<std::string>& names, const LogColumns& columns,
                   const LogOptions& options, const HeldLogs& held) {
  require(!names.empty(), "no log is named");
  LogBuilder builder(columns, options);
  for (const std::string& name : names) {
    if (held.contains(name)) {
      builder.add(held.at(name), name);
    } else {
      builder.add(std::filesystem::path(name));
    }
  }
  return builder.finish(names[0] + (names.size() > 1 ? " and the other logs" : ""));
}

}  // namespace detail

Log read_logs(const std::vector<std::filesystem::path>& files, const LogColumns& columns,
              const LogOptions& options) {
  return detail::read_held_logs({files.begin(), files.end()}, columns, options, {});
}

Log read_log(std::istream& stream, const std::string& name, const LogColumns& columns,
             const LogOptions& options) {
  detail::LogBuilder builder(columns, options);
  builder.add(stream, name, {});
  return builder.finish(name);
}

Log read_logs(const std::vector<std::filesystem::path>& files, const LogColumns& columns) {
  return read_logs(files, columns, {});
}

Log read_log(std::istream& stream, const std::string& name, const LogColumns& columns) {
  return read_log(stream, name, columns, {});
}

}  // namespace flexplore
