#pragma once

// The parts of a report as HTML and SVG.

#include <string>
#include <string_view>

#include "report/report.hpp"

namespace flexplore::report {

/// Text that is safe inside an element or a quoted attribute.
std::string escaped(std::string_view text);
/// The colour of the series or track with this index.
std::string_view colour(std::size_t index);

/// A complete SVG image, which can also stand in a file of its own.
std::string chart_markup(const Chart& chart);
/// The picture, its controls and its data. It comes to life through animation_script().
std::string animation_markup(const Animation& animation);
std::string_view animation_script();

}  // namespace flexplore::report
