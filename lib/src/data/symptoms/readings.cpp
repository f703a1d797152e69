#include "data/symptoms/readings.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace flexplore::detail {
namespace {

/// A sample comes from at least this many places, so that no one phase of a log decides.
constexpr std::size_t kSampledPlaces = 10;
/// Noise takes a wrapped angle a little beyond one turn.
constexpr double kWidestWrappedRange = 1.1;

/// Whether the values fill one turn, and their large steps are mostly whole turns.
bool wraps_at(const ColumnReadings& readings, double range, double turn) {
  if (range > kWidestWrappedRange * turn || range < 0.75 * turn) return false;
  std::size_t whole = 0, partial = 0;
  for (std::size_t k = 1; k < readings.size(); ++k) {
    const double step = std::abs(readings[k].value - readings[k - 1].value);
    if (readings[k].follows && step > 0.25 * turn) ++(step > 0.85 * turn ? whole : partial);
  }
  return whole > partial;
}

}  // namespace

RowSpans unbroken_spans(const Log& log, std::vector<std::size_t> breaks) {
  const auto added = breaks.insert(breaks.end(), log.breaks.begin(), log.breaks.end());
  std::inplace_merge(breaks.begin(), added, breaks.end());
  breaks.push_back(log.times.size());
  RowSpans spans;
  std::size_t begin = 0;
  for (const std::size_t end : breaks) {
    if (end <= begin || end > log.times.size()) continue;
    spans.push_back({begin, end});
    begin = end;
  }
  return spans;
}

RowSpans sample_spans(const RowSpans& spans, std::size_t rows) {
  std::size_t total = 0;
  for (const RowSpan& span : spans) total += span.end - span.begin;
  if (total <= rows) return spans;
  const std::size_t longest = 1 + rows / kSampledPlaces;
  RowSpans kept;
  std::size_t seen = 0, taken = 0;
  for (const RowSpan& span : spans) {
    for (std::size_t begin = span.begin; begin < span.end; begin += longest) {
      const std::size_t length = std::min(longest, span.end - begin);
      if (taken * total <= seen * rows) {
        kept.push_back({begin, begin + length});
        taken += length;
      }
      seen += length;
    }
  }
  return kept;
}

ColumnReadings readings_of(const Log& log, int column, const RowSpans& spans) {
  const std::size_t width = log.columns.states.size() + log.columns.inputs.size();
  std::size_t rows = 0;
  for (const RowSpan& span : spans) rows += span.end - span.begin;
  ColumnReadings readings;
  readings.reserve(rows);
  for (const RowSpan& span : spans) {
    const std::size_t before = readings.size();
    for (std::size_t row = span.begin; row < span.end; ++row) {
      const double value = log.values[row * width + column];
      if (!std::isfinite(value)) continue;
      readings.push_back({value, static_cast<int>(row), readings.size() > before});
    }
  }
  return readings;
}

void unwrap_turns(ColumnReadings& readings, bool declared) {
  if (readings.empty()) return;
  double turn = 2 * std::numbers::pi;
  if (!declared) {
    const auto [low, high] = std::ranges::minmax(readings, {}, &RowValue::value);
    const double range = high.value - low.value;
    if (range > 2 * turn) turn = 360;
    if (!wraps_at(readings, range, turn)) return;
  }
  double added = 0;
  for (std::size_t k = 1; k < readings.size(); ++k) {
    const double step = readings[k].value + added - readings[k - 1].value;
    if (std::abs(step) > turn / 2) added -= turn * std::round(step / turn);
    readings[k].value += added;
  }
}

ReadingSpread spread_of(const Log& log, int column, const RowSpans& spans) {
  const std::size_t width = log.columns.states.size() + log.columns.inputs.size();
  ReadingSpread spread;
  double origin = 0, sum = 0, squares = 0;  // about the first value, which keeps the digits
  for (const RowSpan& span : spans) {
    for (std::size_t row = span.begin; row < span.end; ++row) {
      const double value = log.values[row * width + column];
      if (!std::isfinite(value)) continue;
      if (spread.count++ == 0) origin = spread.low = spread.high = value;
      sum += value - origin;
      squares += (value - origin) * (value - origin);
      spread.low = std::min(spread.low, value);
      spread.high = std::max(spread.high, value);
    }
  }
  if (spread.count == 0) return spread;
  const double shift = sum / spread.count;
  spread.mean = origin + shift;
  spread.deviation = std::sqrt(std::max(0.0, squares / spread.count - shift * shift));
  return spread;
}

}  // namespace flexplore::detail
