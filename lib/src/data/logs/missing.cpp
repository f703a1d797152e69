#include "data/logs/missing.hpp"

#include <algorithm>
#include <utility>

namespace flexplore::detail {
namespace {

/// Cuts each stretch before every row that has a value in the column.
template <class Visit>
void each_hold(const Sheet& sheet, std::span<const Stretch> stretches, std::size_t column,
               Visit visit) {
  for (const auto [begin, end] : stretches) {
    for (std::size_t from = begin, to = begin; from < end; from = to) {
      for (++to; to < end && !sheet.has(to, column);) ++to;
      visit(from, to);
    }
  }
}

}  // namespace

void cut_incomplete_rows(Sheet& sheet) {
  std::vector<bool> incomplete(sheet.rows());
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    for (std::size_t column = 0; column < sheet.width; ++column) {
      if (!sheet.has(row, column)) incomplete[row] = true;
    }
    if (!incomplete[row]) continue;
    sheet.incomplete.add(sheet.lines[row]);
    // The rows without a time were counted earlier, wherever they were.
    sheet.incomplete.first = std::min<double>(sheet.incomplete.first, sheet.lines[row]);
  }
  sheet.cut(incomplete);
}

void hold_inputs(Sheet& sheet, InputHold hold) {
  // An input that is logged only when it changes has long holds all over. An outage stands alone.
  constexpr double kUsualShare = 0.9, kOutage = 10;
  const std::vector<Stretch> stretches = sheet.stretches();
  std::vector<bool> unknown(sheet.rows());
  Tally outages;
  for (std::size_t column = sheet.states; column < sheet.width; ++column) {
    std::vector<double> holds;
    each_hold(sheet, stretches, column, [&](std::size_t from, std::size_t to) {
      if (sheet.has(from, column)) holds.push_back(static_cast<double>(to - from));
    });
    const double usual = quantile_of(std::move(holds), kUsualShare);
    each_hold(sheet, stretches, column, [&](std::size_t from, std::size_t to) {
      const bool known = sheet.has(from, column);
      const auto length = static_cast<double>(to - from);
      // A slow input may start one of its own steps after the sensors.
      const bool outage = length > (known ? kOutage * usual : std::max(kOutage, usual));
      const std::size_t first_empty = known ? from + 1 : from;
      if (outage) outages.add(sheet.lines[first_empty]);
      const bool ramps = hold == InputHold::linear && to < sheet.rows() && sheet.follows[to];
      for (std::size_t row = first_empty; row < to; ++row) {
        if (outage || !known) unknown[row] = true;
        sheet.at(row, column) = sheet.at(from, column);
        if (!ramps) continue;
        sheet.at(row, column) = std::lerp(
            sheet.at(from, column), sheet.at(to, column),
            (sheet.times[row] - sheet.times[from]) / (sheet.times[to] - sheet.times[from]));
      }
    });
  }
  sheet.cut(unknown);
  sheet.warn(outages, "a long run of rows without an input is left out", sheet.place,
             "; if the input was held, write it in each row");
}

}  // namespace flexplore::detail
