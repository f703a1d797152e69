#include "data/logs/stamps.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <span>
#include <string>

#include "data/logs/cells.hpp"

namespace flexplore::detail {
namespace {

constexpr auto kMonths =
    std::to_array<std::string_view>({"january", "february", "march", "april", "may", "june", "july",
                                     "august", "september", "october", "november", "december"});
constexpr auto kWeekdays = std::to_array<std::string_view>(
    {"monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"});

/// A run of digits, or a month's name, which has none.
struct Field {
  int value = 0;
  int digits = 0;
};

/// Takes the parts of a stamp from the front of a text in lower case.
class StampScanner {
 public:
  explicit StampScanner(std::string_view text) : rest_(text) {}

  [[nodiscard]] bool done() const { return rest_.empty(); }

  bool take(std::string_view sign) {
    if (!rest_.starts_with(sign)) return false;
    rest_.remove_prefix(sign.size());
    return true;
  }

  void skip(std::string_view signs) {
    rest_.remove_prefix(std::min(rest_.find_first_not_of(signs), rest_.size()));
  }

  Field number(int most_digits) {
    Field field;
    for (; field.digits < most_digits && !done() && is_digit(rest_[0]); ++field.digits) {
      field.value = 10 * field.value + (rest_[0] - '0');
      rest_.remove_prefix(1);
    }
    return field;
  }

  /// The digits after a decimal mark, down to nanoseconds.
  long double fraction() {
    const Field field = number(9);
    skip("0123456789");
    long double scale = 1;
    for (int i = 0; i < field.digits; ++i) scale *= 10;
    return field.value / scale;
  }

  /// Which name, counted from 1, the next word spells or shortens. 0 if none.
  int name(std::span<const std::string_view> names) {
    const std::string_view word(rest_.begin(), std::ranges::find_if_not(rest_, is_letter));
    for (std::size_t i = 0; word.size() >= 3 && i < names.size(); ++i) {
      if (names[i].starts_with(word) && take(word)) return static_cast<int>(i) + 1;
    }
    return 0;
  }

 private:
  std::string_view rest_;
};

long double seconds_at(int year, int month, int day) {
  if (month > 12 || day > 31) return NAN;
  const std::chrono::year_month_day date = std::chrono::year(year) / month / day;
  if (!date.ok()) return NAN;
  return std::chrono::sys_seconds(std::chrono::sys_days(date)).time_since_epoch().count();
}

/// The midnight that starts a date.
std::optional<Stamp> take_date(StampScanner& scanner) {
  if (scanner.name(kWeekdays) > 0) scanner.skip(", ");
  std::array<Field, 3> fields;
  bool dotted = false;
  for (std::size_t i = 0; i < fields.size(); ++i) {
    if (i > 0) {
      dotted = scanner.take(".");
      scanner.take("-") || scanner.take("/") || scanner.take("年") || scanner.take("月");
      scanner.skip(", ");
    }
    // These widths also cut 20240108 apart.
    fields[i] = scanner.number(i == 0 || (i == 2 && fields[0].digits != 4) ? 4 : 2);
    if (fields[i].digits == 0 && i < 2) fields[i].value = scanner.name(kMonths);
    if (fields[i].digits == 0 && fields[i].value == 0) return std::nullopt;
  }
  scanner.take("日");
  const auto [first, second, third] = fields;
  if (first.digits == 4) {
    return Stamp{Stamp::Kind::date, seconds_at(first.value, second.value, third.value)};
  }
  // A bare 24/01/08 may also start with its year, and its steps would not show that.
  const bool named = first.digits == 0 || second.digits == 0;
  if (third.digits != 4 && (third.digits != 2 || (scanner.done() && !named))) return std::nullopt;
  const int year = third.value + (third.digits == 4 ? 0 : (third.value < 69 ? 2000 : 1900));
  const long double day_first = seconds_at(year, second.value, first.value);
  const long double month_first = seconds_at(year, first.value, second.value);
  if (first.digits == 0) return Stamp{Stamp::Kind::date, month_first};
  return Stamp{Stamp::Kind::date, day_first, named || dotted ? day_first : month_first};
}

/// Only after a date may the colons be left out, and only without one may the hours pass 24.
std::optional<Stamp> take_clock(StampScanner& scanner, bool after_date) {
  const Field hours = scanner.number(after_date ? 2 : 6);
  if (hours.digits == 0 || (!scanner.take(":") && !after_date)) return std::nullopt;
  const Field minutes = scanner.number(2);
  const bool has_colon = scanner.take(":");
  const Field seconds = scanner.number(2);
  if (minutes.digits == 0 || minutes.value > 59 || seconds.value > 60 ||
      (has_colon && seconds.digits == 0) || (after_date && hours.value > 24)) {
    return std::nullopt;
  }
  const bool has_fraction = scanner.take(".") || scanner.take(",");
  const long double fraction = has_fraction ? scanner.fraction() : 0;
  scanner.skip(" ");
  const bool afternoon = scanner.take("pm") || scanner.take("p.m.");
  const bool half_days = afternoon || scanner.take("am") || scanner.take("a.m.");
  if (half_days && hours.value > 12) return std::nullopt;
  const int hour = half_days ? hours.value % 12 + (afternoon ? 12 : 0) : hours.value;
  const long double whole_minutes = 60.0L * hour + minutes.value;
  if (seconds.digits > 0) {
    return Stamp{Stamp::Kind::clock, 60 * whole_minutes + seconds.value + fraction};
  }
  if (after_date || half_days) return Stamp{Stamp::Kind::clock, 60 * (whole_minutes + fraction)};
  return Stamp{Stamp::Kind::short_clock, whole_minutes + fraction};
}

/// How many seconds a zone is ahead of UTC.
std::optional<int> take_zone(StampScanner& scanner) {
  scanner.skip(" ");
  const bool named = scanner.take("z") || scanner.take("utc") || scanner.take("gmt");
  if (named && scanner.done()) return 0;
  const bool behind = scanner.take("-");
  if (!behind && !scanner.take("+")) return std::nullopt;
  const Field hours = scanner.number(2);
  scanner.take(":");
  const Field minutes = scanner.number(2);
  if (hours.digits == 0 || hours.value > 23 || minutes.value > 59) return std::nullopt;
  scanner.take(" utc");
  return (behind ? -60 : 60) * (60 * hours.value + minutes.value);
}

/// A clock without a date. Python puts whole days before it, as in "2 days, 03:00:00".
std::optional<Stamp> take_lone_clock(StampScanner& scanner) {
  StampScanner after_days = scanner;
  const Field days = after_days.number(6);
  const bool has_days = days.digits > 0 && after_days.take(" day");
  if (has_days) {
    after_days.skip("s, ");
    scanner = after_days;
  }
  std::optional<Stamp> clock = take_clock(scanner, has_days);
  if (clock && has_days) clock->other = clock->value += 86400.0L * days.value;
  return clock;
}

}  // namespace

std::optional<Stamp> read_stamp(std::string_view text) {
  constexpr std::size_t kLongestStamp = 80;
  if (text.size() > kLongestStamp) return std::nullopt;
  const bool ascii = std::ranges::all_of(text, [](unsigned char c) { return c < 0x80; });
  std::string lower = ascii ? std::string(text) : plain(text);
  for (char& c : lower) c = is_letter(c) ? static_cast<char>(c | 0x20) : c;

  StampScanner scanner(lower);
  std::optional<Stamp> stamp = take_lone_clock(scanner);
  long double shift = 0;
  if (!stamp) {
    scanner = StampScanner(lower);
    stamp = take_date(scanner);
    if (!stamp || (std::isnan(stamp->value) && std::isnan(stamp->other))) return std::nullopt;
    if (scanner.done()) return stamp;
    scanner.skip("t_, ");
    const std::optional<Stamp> clock = take_clock(scanner, true);
    if (!clock) return std::nullopt;
    shift = clock->value;
  }
  if (!scanner.done()) {
    const std::optional<int> zone = take_zone(scanner);
    if (!zone || !scanner.done() || stamp->kind == Stamp::Kind::short_clock) return std::nullopt;
    shift -= *zone;
    if (stamp->kind == Stamp::Kind::date) stamp->kind = Stamp::Kind::zoned_date;
  }
  return Stamp{stamp->kind, stamp->value + shift, stamp->other + shift};
}

Stamp join_stamp(long double seconds, long double nanoseconds) {
  const bool fits = seconds == std::floor(seconds) && nanoseconds >= 0 && nanoseconds < 1e9L;
  return {Stamp::Kind::number, fits ? seconds + nanoseconds / 1e9L : NAN, seconds};
}

}  // namespace flexplore::detail
