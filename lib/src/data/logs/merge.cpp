#include "data/logs/merge.hpp"

#include <algorithm>
#include <numeric>

#include "data/logs/order.hpp"
#include "data/logs/text.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

void require_one_owner(const std::vector<Sheet>& parts, std::size_t column,
                       const std::string& column_name, const std::string& name) {
  const Sheet* owner = nullptr;
  for (const Sheet& part : parts) {
    std::size_t row = 0;
    while (row < part.rows() && !part.has(row, column)) ++row;
    if (row == part.rows()) continue;
    require(owner == nullptr, "{} is in both {} and {}; with {}, each column comes from one file",
            quote(column_name), owner != nullptr ? owner->name : "", part.name, option("merge"));
    owner = &part;
  }
  require(owner != nullptr, "{}: no file has values in a column named {}", name,
          quote(column_name));
}

/// Messages may be logged a little out of order. A clock that falls half way back has started
/// again.
void require_one_clock(const Sheet& part) {
  const auto [first, last] = std::ranges::minmax(part.times);
  for (std::size_t row = 1; row < part.rows(); ++row) {
    require(part.times[row - 1] - part.times[row] <= (last - first) / 2,
            "{}, {} {}: the time starts again, so {} cannot tell which rows belong together",
            part.name, part.place, part.lines[row], option("merge"));
  }
}

}  // namespace

Sheet merged(std::vector<Sheet> parts, const LogColumns& columns, const std::string& name) {
  Sheet whole{.name = name, .place = "row", .states = parts[0].states, .width = parts[0].width};
  for (std::size_t i = 0; i < whole.width; ++i) {
    require_one_owner(
        parts, i, i < whole.states ? columns.states[i] : columns.inputs[i - whole.states], name);
  }
  const auto [origin, latest_origin] = std::ranges::minmax_element(parts, {}, &Sheet::origin);
  const long double earliest = origin->origin;
  const bool is_shifted = latest_origin->origin > earliest;
  double latest_start = -HUGE_VAL, earliest_end = HUGE_VAL;
  for (Sheet& part : parts) {
    require(part.rows() > 0, "{}: there is no row with a time", part.name);
    put_oldest_first(part);
    require_one_clock(part);
    // Equal stamps must stay equal, and none is finer than a nanosecond.
    for (double& time : part.times) {
      if (is_shifted)
        time = static_cast<double>(std::round((part.origin - earliest + time) * 1e9L) / 1e9L);
    }
    latest_start = std::max(latest_start, std::ranges::min(part.times));
    earliest_end = std::min(earliest_end, std::ranges::max(part.times));
    part.warn(part.incomplete, "a row without a time is left out", part.place);
    whole.times.insert(whole.times.end(), part.times.begin(), part.times.end());
    whole.values.insert(whole.values.end(), part.values.begin(), part.values.end());
    whole.warnings.insert(whole.warnings.end(), part.warnings.begin(), part.warnings.end());
  }
  require(
      latest_start <= earliest_end,
      "{}: one file ends at time {:.10g}, before another begins at {:.10g}; {} needs files with "
      "the same clock",
      name, earliest_end, latest_start, option("merge"));

  std::vector<std::size_t> order(whole.times.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](std::size_t row) { return std::pair(whole.times[row], row); });
  whole.lines.resize(order.size());
  whole.follows.assign(order.size(), true);
  whole.rearrange(0, order);
  std::iota(whole.lines.begin(), whole.lines.end(), 1);
  return whole;
}

}  // namespace flexplore::detail
