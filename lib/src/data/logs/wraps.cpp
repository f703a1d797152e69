#include "data/logs/wraps.hpp"

#include <fmt/format.h>

#include <algorithm>

namespace flexplore::detail {
namespace {

constexpr double kFewestBits = 8, kMostBits = 32;
/// In turns for each row. A counter that only moves about its ends must show that more plainly.
constexpr double kFastestTurning = 1.0 / 4, kFastestAtEnds = 1.0 / 64;

/// Calls visit(row, the change since the last reading) within each stretch.
template <class Visit>
void each_change(const Sheet& sheet, std::size_t column, const Visit& visit) {
  double last = NAN;
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    if (!sheet.follows[row]) last = NAN;
    if (!sheet.has(row, column)) continue;
    const double value = sheet.at(row, column);
    visit(row, value - last);
    last = value;
  }
}

/// 0 unless the column is whole numbers that fill a counter, and passes its ends at its usual pace.
/// An error code does not, and nor does a signal that is clipped at both ends.
double modulus_of(const Sheet& sheet, std::size_t column) {
  double low = HUGE_VAL, high = -HUGE_VAL;
  bool is_whole = true;
  each_change(sheet, column, [&](std::size_t row, double /*change*/) {
    const double value = sheet.at(row, column);
    low = std::min(low, value);
    high = std::max(high, value);
    is_whole = is_whole && value == std::round(value);
  });
  const double bits = std::ceil(std::log2(high - low + 1)), modulus = std::exp2(bits);
  const bool fits = (low >= 0 && high < modulus) || (low >= -modulus / 2 && high < modulus / 2);
  if (!is_whole || !(bits >= kFewestBits && bits <= kMostBits) || !fits) return 0;
  // The largest changes across the ends, and elsewhere.
  double across = 0, within = 0;
  bool passes_middle = false;
  each_change(sheet, column, [&](std::size_t row, double change) {
    double& largest = std::abs(change) > modulus / 2 ? across : within;
    largest = std::fmax(largest, std::abs(std::remainder(change, modulus)));
    passes_middle =
        passes_middle || std::abs(sheet.at(row, column) - (low + high) / 2) < modulus / 4;
  });
  const double pace = modulus * (passes_middle ? kFastestTurning : kFastestAtEnds);
  return across > 0 && across <= 2 * within && std::max(across, within) <= pace ? modulus : 0;
}

}  // namespace

void undo_wraps(Sheet& sheet, const std::vector<std::string>& names) {
  for (std::size_t column = 0; column < sheet.states; ++column) {
    const double modulus = modulus_of(sheet, column);
    if (modulus == 0) continue;
    Tally wraps;
    double added = 0;
    each_change(sheet, column, [&](std::size_t row, double change) {
      if (std::isnan(change)) added = 0;
      if (std::abs(change) > modulus / 2) {
        added -= std::copysign(modulus, change);
        wraps.add(sheet.times[row]);
      }
      sheet.at(row, column) += added;
    });
    sheet.warn(wraps,
               fmt::format("{} wraps around as a counter of {} bits does", names[column],
                           std::log2(modulus)),
               "time", "; it is made continuous, on the assumption that its first value is right");
  }
}

}  // namespace flexplore::detail
