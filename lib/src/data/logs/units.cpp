#include "data/logs/units.hpp"

#include <array>
#include <string>

#include "data/logs/cells.hpp"

namespace flexplore::detail {
namespace {

// Micro is a sign of its own, a Greek letter, and a byte in the Windows code pages.
constexpr auto kTimeUnits = std::to_array<TimeUnit>({
    {"ns", 1e-9L, " nsec nsecs nanos nanosec nanosecond nanoseconds "},
    {"us", 1e-6L, " \u00B5s \u03BCs \xB5s usec usecs micros microsec microsecond microseconds "},
    {"ms", 1e-3L, " msec msecs millis millisec millisecond milliseconds "},
    {"s", 1, " sec secs second seconds "},
    {"min", 60, " mins minute minutes "},
    {"h", 3600, " hr hrs hour hours "},
    {"d", 86400, " day days "},
});

}  // namespace

const TimeUnit* find_time_unit(std::string_view word) {
  if (word.find(' ') != std::string_view::npos) return nullptr;
  std::string key = " ";
  for (const char c : word) key += is_letter(c) ? static_cast<char>(c | 0x20) : c;
  for (const TimeUnit& unit : kTimeUnits) {
    if (key.substr(1) == unit.symbol || unit.words.find(key + ' ') != std::string_view::npos) {
      return &unit;
    }
  }
  return nullptr;
}

const TimeUnit* time_unit_in(std::string_view label) {
  const auto in_word = [](char c) { return is_letter(c) || (c & 0x80) != 0; };
  while (!label.empty() && !in_word(label.back())) label.remove_suffix(1);
  std::size_t start = label.size();
  while (start > 0 && in_word(label[start - 1])) {
    --start;
    const bool capital = label[start] >= 'A' && label[start] <= 'Z';
    if (capital && start > 0 && label[start - 1] >= 'a' && start + 1 < label.size()) break;
  }
  return find_time_unit(label.substr(start));
}

}  // namespace flexplore::detail
