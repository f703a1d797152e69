#pragma once

#include <cstdint>
#include <deque>
#include <string_view>

#include "data/logs/sheet.hpp"
#include "data/logs/stamps.hpp"
#include "data/logs/units.hpp"
#include "flexplore/log.hpp"

namespace flexplore::detail {

/// Gathers a file's stamps, and decides from all of them what they mean.
class TimeColumn {
 public:
  TimeColumn(const LogOptions& options, Sheet& sheet);

  /// The column's name, or its cell in a row of units.
  void note_label(std::string_view label);
  /// Throws BadInput if the stamp is of another kind than the first.
  void add(const Stamp& stamp, std::int64_t line);
  /// Fills the sheet's times. Throws BadInput if they can be read in two ways.
  void finish();

 private:
  void choose_reading();
  /// The seconds in one tick of a stamp.
  long double choose_unit(long double typical);
  long double unit_of_numbers(long double typical);
  void unwind(long double period);

  const LogOptions& options_;
  Sheet& sheet_;
  const TimeUnit* given_;
  const TimeUnit* labelled_ = nullptr;
  bool called_date_ = false;
  Stamp::Kind kind_ = Stamp::Kind::number;
  std::deque<long double> stamps_;
  std::deque<long double> others_;  ///< empty while every stamp has one reading
  bool paired_ = false;             ///< the stamps are seconds and nanoseconds
};

}  // namespace flexplore::detail
