#include "data/logs/time_column.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "data/logs/text.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

using Stamps = std::deque<long double>;

constexpr long double kDay = 86400;
constexpr long double kSpreadsheetDaysTo1970 = 25569;
/// The years 2000 and 2100, in seconds since 1970.
constexpr long double kEarliestEpoch = 946'684'800, kLatestEpoch = 4'102'444'800;

constexpr auto kStampKinds =
    std::to_array<std::string_view>({"a number", "a date without a zone", "a date with a zone",
                                     "a clock time", "a clock time with one colon"});

bool all_possible(const Stamps& stamps) {
  return std::ranges::none_of(stamps, [](long double stamp) { return std::isnan(stamp); });
}

/// The way from stamp to stamp.
struct Walk {
  long double length = 0;
  bool within_a_day = false;  ///< some step is shorter than a day

  explicit Walk(const Stamps& stamps) {
    for (std::size_t i = 1; i < stamps.size(); ++i) {
      const long double step = std::abs(stamps[i] - stamps[i - 1]);
      length += step;
      // A change to summer time makes a day an hour shorter.
      within_a_day |= step > 0 && step < kDay - 3600;
    }
  }
};

/// A stamp from the middle, whatever a few stray ones say.
long double typical_stamp(const Stamps& stamps) {
  std::array<long double, 15> sample{};
  for (std::size_t i = 0; i < sample.size(); ++i) {
    sample[i] = stamps[(2 * i + 1) * stamps.size() / (2 * sample.size())];
  }
  std::ranges::sort(sample);
  return sample[sample.size() / 2];
}

bool is_our_century(long double seconds) {
  return seconds >= kEarliestEpoch && seconds < kLatestEpoch;
}

/// The unit in which this stamp is a date of our century, if it is shorter than a second.
const TimeUnit* epoch_unit(long double stamp) {
  for (const char* symbol : {"ms", "us", "ns"}) {
    const TimeUnit* unit = find_time_unit(symbol);
    if (is_our_century(stamp * unit->seconds)) return unit;
  }
  return nullptr;
}

}  // namespace

TimeColumn::TimeColumn(const LogOptions& options, Sheet& sheet)
    : options_(options), sheet_(sheet), given_(find_time_unit(options.time_unit)) {}

void TimeColumn::note_label(std::string_view label) {
  if (const TimeUnit* unit = time_unit_in(label)) labelled_ = unit;
  called_date_ |= folded(label).find(U"date") != std::u32string::npos;
}

void TimeColumn::add(const Stamp& stamp, std::int64_t line) {
  if (stamps_.empty()) kind_ = stamp.kind;
  if (stamp.kind != kind_) {
    refuse("{}, {} {}: the time is {}, and in {} {} it is {}; write all times alike", sheet_.name,
           sheet_.place, line, kStampKinds.at(static_cast<std::size_t>(stamp.kind)), sheet_.place,
           sheet_.lines.front(), kStampKinds.at(static_cast<std::size_t>(kind_)));
  }
  if (!others_.empty() || stamp.other != stamp.value) {
    if (others_.empty()) others_ = stamps_;
    others_.push_back(stamp.other);
  }
  stamps_.push_back(stamp.value);
}

void TimeColumn::finish() {
  if (stamps_.empty()) return;
  choose_reading();
  const long double typical = typical_stamp(stamps_);
  const long double unit = choose_unit(typical);
  if (kind_ == Stamp::Kind::clock) unwind(kDay);
  if (kind_ == Stamp::Kind::short_clock) unwind(unit == 1 ? 3600 : kDay / unit);

  // A double cannot hold both the date and the nanoseconds. Plain numbers stay as they are.
  const bool plain_number = kind_ == Stamp::Kind::number && unit == 1 && !paired_;
  const bool dated = kind_ == Stamp::Kind::date || kind_ == Stamp::Kind::zoned_date;
  long double origin = 0;
  if (dated || (!plain_number && typical * unit >= kEarliestEpoch)) {
    origin = typical;
    for (const long double stamp : stamps_) {
      // A message that was never stamped has the time 0.
      if (dated || stamp > typical / 2) origin = std::min(origin, stamp);
    }
  }
  sheet_.origin = origin * unit;
  sheet_.times.reserve(stamps_.size());
  for (; !stamps_.empty(); stamps_.pop_front()) {
    sheet_.times.push_back(static_cast<double>((stamps_.front() - origin) * unit));
    require(std::isfinite(sheet_.times.back()), "{}, {} {}: the time is too large in seconds",
            sheet_.name, sheet_.place, sheet_.lines[sheet_.times.size() - 1]);
  }
}

void TimeColumn::choose_reading() {
  if (others_.empty()) return;
  bool first = all_possible(stamps_);
  const bool second = all_possible(others_);
  require(first || second,
          "{}: some dates have the day first, and some the month; write them as 2024-01-31",
          sheet_.name);
  if (kind_ == Stamp::Kind::number) {
    paired_ = first;
  } else if (first && second) {
    // Among rows that are hours apart, the wrong reading puts a month at each midnight.
    const Walk days(stamps_), months(others_);
    require(days.within_a_day || months.within_a_day || days.length == months.length,
            "{}: the dates could have the day or the month first, and no row tells which; write "
            "them as 2024-01-31",
            sheet_.name);
    first = days.length <= months.length;
  }
  if (!first) stamps_.swap(others_);
  others_.clear();
}

long double TimeColumn::choose_unit(long double typical) {
  if (kind_ == Stamp::Kind::number && !paired_) return unit_of_numbers(typical);
  if (kind_ != Stamp::Kind::short_clock) {
    require(
        given_ == nullptr || given_->seconds == 1,
        "{}: {} is {}, but the time is {}, which has its own unit", sheet_.name,
        option("time_unit"), given_ != nullptr ? given_->symbol : "",
        paired_ ? "in seconds and nanoseconds" : kStampKinds.at(static_cast<std::size_t>(kind_)));
    return 1;
  }
  if (given_ != nullptr) {
    require(given_->seconds == 1 || given_->seconds == 60,
            "{}: for times such as 12:30, {} is that of the last part: min or s", sheet_.name,
            option("time_unit"));
    return given_->seconds;
  }
  const auto has_fraction = [](long double stamp) { return stamp != std::floor(stamp); };
  if (std::ranges::any_of(stamps_, has_fraction)) return 1;
  const bool hours = std::ranges::max(stamps_) <= kDay / 60;
  sheet_.warn(hours ? "times such as 12:30 are read as hours and minutes; for minutes and seconds, "
                      "give " +
                          option("time_unit", "s")
                    : "times such as 32:30 are read as minutes and seconds; for hours and minutes, "
                      "give " +
                          option("time_unit", "min"));
  return hours ? 60 : 1;
}

long double TimeColumn::unit_of_numbers(long double typical) {
  if (given_ != nullptr) return given_->seconds;
  const TimeUnit* since_1970 = epoch_unit(typical);
  // No model has its rates per nanosecond and its log stamped by the calendar.
  if (since_1970 != nullptr && since_1970->symbol == "ns") {
    sheet_.warn(fmt::format(
        "the time is read as nanoseconds since 1970, and turned into seconds; {} names the unit",
        option("time_unit")));
    return since_1970->seconds;
  }
  if (options_.dt) return 1;
  const auto warn = [&](std::string_view evidence, std::string_view symbol) {
    sheet_.warn(fmt::format(
        "the time {0}, and is used as it is, so the model's rates are per {1}; for rates per "
        "second, give {2}",
        evidence, symbol, option("time_unit", symbol)));
  };
  if (since_1970 != nullptr) {
    warn(fmt::format("looks like {} since 1970", since_1970->symbol), since_1970->symbol);
  } else if (labelled_ != nullptr && labelled_->seconds != 1) {
    warn(fmt::format("is labelled {}", labelled_->symbol), labelled_->symbol);
  } else if (called_date_ && is_our_century((typical - kSpreadsheetDaysTo1970) * kDay)) {
    warn("looks like a spreadsheet's count of days", "d");
  }
  return 1;
}

void TimeColumn::unwind(long double period) {
  // A clock that passes its period shows the time since a start.
  if (std::ranges::max(stamps_) > period + 1) return;
  for (std::size_t i = 1; i < stamps_.size(); ++i) {
    stamps_[i] -= period * std::ceil((stamps_[i] - stamps_[i - 1]) / period - 0.5L);
  }
}

}  // namespace flexplore::detail
