#include "data/logs/table.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <utility>

#include "data/logs/text.hpp"

namespace flexplore::detail {
namespace {

/// How far down the header may be.
constexpr std::int64_t kPreambleLines = 10000;
constexpr std::size_t kPreambleBytes = 2 * Lines::kLineLimit;
/// How many lines a quoted cell may take.
constexpr int kRowLines = 100;
/// How many lines below the header may hold units and the like.
constexpr int kUnitRows = 4;

bool is_blank(std::string_view line) {
  return line.find_first_not_of(" \t,;|\"\x1A") == std::string_view::npos;
}

/// The text of a comment line.
std::optional<std::string_view> comment(std::string_view line) {
  line = trim(line);
  if (!line.starts_with('#') && !line.starts_with('%') && !line.starts_with("//")) {
    return std::nullopt;
  }
  // A spreadsheet's #N/A is a missing value.
  const std::string_view word = line.substr(0, line.find_first_of(",;\t| "));
  if (read_cell(word).kind == Reading::Kind::missing) return std::nullopt;
  return line.substr(std::min(line.find_first_not_of("#%/"), line.size()));
}

/// A cell's number with all its whole digits, where a double rounds them.
long double exactly(double number, std::string_view cell) {
  if (std::abs(number) < 0x1p53) return number;
  std::string digits = plain(cell);
  std::erase_if(digits, [](char c) { return !is_digit(c); });
  digits.resize(static_cast<std::size_t>(std::log10(std::abs(number))) + 1, '0');
  std::uint64_t whole = 0;
  std::from_chars(digits.data(), digits.data() + digits.size(), whole);
  return static_cast<double>(whole) == number ? static_cast<long double>(whole) : number;
}

}  // namespace

Table::Table(Lines& lines, const ColumnFinder& columns, Intake& intake)
    : lines_(lines), finder_(columns, lines), intake_(intake) {}

void Table::read() {
  std::size_t searched = 0;
  while (const auto line = lines_.next()) {
    line_ = lines_.number();
    if (!header_) {
      searched += line->size();
      if (line_ > kPreambleLines || searched > kPreambleBytes) break;
    }
    if (is_blank(*line)) {
      // Without a time, nothing tells whether a row of empty cells took a step.
      const bool has_cells = line->find_first_of(",;\t|\"") != std::string_view::npos;
      if (has_cells && has_rows_ && !header_->places.time) empty_line_ = line_;
    } else if (!header_) {
      read_preamble(*line);
    } else if (!comment(*line)) {
      read_row(*line);
    } else if (header_is_comment_) {
      adopt_header(*line);
    }
  }
  if (!header_) finder_.give_up();
  require_clear_mark();
}

void Table::read_preamble(std::string_view line) {
  std::optional<Header> layout = comment(line) ? std::nullopt : finder_.match_first_row(line);
  if (!layout) {
    if (adopt_header(line)) return;
    if (titles_.size() > kUnitRows) titles_.erase(titles_.begin());
    titles_.emplace_back(line);
    return;
  }
  for (const std::string& title : titles_) {
    const bool fits =
        split(comment(title).value_or(title), layout->separator, cells_) == Split::done &&
        cells_.size() >= layout->named;
    if (fits && layout->places.time) intake_.note_time_label(cell_of(*layout->places.time));
  }
  start_table(std::move(*layout));
  read_row(line);
}

bool Table::adopt_header(std::string_view line) {
  if (header_ && header_->numbered) {
    if (std::ranges::find(titles_, line) == titles_.end()) return false;
    start_table(*header_);
    return true;
  }
  // NumPy and ROS write the header as a comment. The sign may also belong to a name, as in "#,t,x".
  const auto text = comment(line);
  std::optional<Header> header = text ? finder_.match(*text) : std::nullopt;
  const bool is_comment = header.has_value();
  if (!header) header = finder_.match(line);
  if (!header) return false;
  // A column that is just called h or d need not be in hours or days.
  if (const auto& time = header->places.time; time && time->name.size() > 1) {
    intake_.note_time_label(time->name);
  }
  header_is_comment_ = is_comment;
  start_table(std::move(*header));
  return true;
}

void Table::start_table(Header header) {
  values_.resize(header.places.values.size());
  header_ = std::move(header);
  header_line_ = line_;
  has_rows_ = false;
  empty_line_ = 0;
  intake_.start_table();
}

void Table::read_row(std::string_view line) {
  const Places& places = header_->places;
  Verdict verdict{.problem = split_row(line)};
  const std::optional<Stamp> stamp = places.time ? read_time(verdict) : std::nullopt;
  for (std::size_t i = 0; i < values_.size(); ++i) {
    values_[i] = read_number(places.values[i], verdict);
  }
  if (verdict.problem.empty()) {
    has_rows_ = true;
    if (empty_line_ > 0) intake_.lose(std::exchange(empty_line_, 0));
    if (places.run) intake_.name_run(cell_of(*places.run));
    if (places.time && !stamp) return intake_.lose(line_);
    return intake_.add(line_, stamp, values_);
  }
  if (adopt_header(line)) return;
  const bool units =
      !has_rows_ && !verdict.any_number && verdict.any_text && cells_.size() >= header_->named;
  if (units && line_ <= header_line_ + kUnitRows) {
    if (places.time) intake_.note_time_label(cell_of(*places.time));
    return;
  }
  // A writer that was killed leaves its last row cut off.
  if (lines_.unfinished() && has_rows_ && cells_.size() < header_->named) {
    return intake_.lose(line_);
  }
  lines_.refuse_line(line_, verdict.problem);
}

std::string_view Table::cell_of(const Column& column) const {
  return column.place < cells_.size() ? cells_[column.place] : std::string_view();
}

double Table::read_number(const Column& column, Verdict& verdict) {
  const std::string_view cell = cell_of(column);
  const Reading reading = read_cell(cell);
  if (reading.kind == Reading::Kind::number) {
    verdict.any_number = true;
    if (reading.mark != 0 && verdict.problem.empty()) note_mark(reading, cell);
    return reading.value;
  }
  if (reading.kind == Reading::Kind::text) {
    verdict.any_text = true;
    if (verdict.problem.empty()) {
      const bool is_time = header_->places.time && column.place == header_->places.time->place;
      verdict.problem = fmt::format(
          "column {} has {}, which is not a number{}", quote(column.name), quote(cell),
          is_time ? ", a date or a clock time; write a date as 2024-01-31T12:30:00+01:00" : "");
    }
  }
  return NAN;
}

std::optional<Stamp> Table::read_time(Verdict& verdict) {
  const Places& places = header_->places;
  const std::string_view cell = cell_of(*places.time);
  const bool has_part = places.time_part && !places.part_is_guessed;
  if (cell.find(':') != std::string_view::npos || read_cell(cell).kind == Reading::Kind::text) {
    const std::string_view part = has_part ? cell_of(*places.time_part) : "";
    if (const auto stamp =
            has_part ? read_stamp(fmt::format("{} {}", cell, part)) : read_stamp(cell)) {
      verdict.any_number = true;
      return stamp;
    }
    if (has_part && read_stamp(cell)) {
      if (verdict.problem.empty() && read_cell(part).kind != Reading::Kind::missing) {
        verdict.problem = fmt::format("column {} has {}, which is not a clock time",
                                      quote(places.time_part->name), quote(part));
      }
      return std::nullopt;
    }
  }
  const double number = read_number(*places.time, verdict);
  if (std::isnan(number)) return std::nullopt;
  if (!places.time_part) return Stamp{.value = exactly(number, cell)};

  const Reading part = read_cell(cell_of(*places.time_part));
  if (part.kind == Reading::Kind::missing) return std::nullopt;
  const double nanoseconds = part.kind == Reading::Kind::number ? part.value : NAN;
  const Stamp stamp = join_stamp(number, nanoseconds);
  // A column that only has a fitting name may hold anything.
  if (has_part && std::isnan(stamp.value) && verdict.problem.empty()) {
    verdict.problem = fmt::format("{} and {} are not whole seconds and the nanoseconds after them",
                                  quote(cell), quote(cell_of(*places.time_part)));
  }
  return stamp;
}

std::string Table::split_row(std::string_view& row) {
  const Header& header = *header_;
  Split result = split(row, header.separator, cells_);
  if (result == Split::open_quote) joined_ = row;
  for (int count = 1; result == Split::open_quote; ++count) {
    const auto more = lines_.next();
    if (!more || count == kRowLines || joined_.size() > Lines::kLineLimit) {
      lines_.refuse_line(line_, "a quote is never closed");
    }
    // Two stray quotes, such as ditto marks, must not swallow the rows between them.
    const auto separators = static_cast<std::size_t>(std::ranges::count(*more, header.separator));
    const std::string_view first = trim(more->substr(0, more->find(header.separator)));
    const bool starts_as_row = read_cell(first).kind == Reading::Kind::number || read_stamp(first);
    if (starts_as_row && separators + 1 >= header.named) {
      lines_.refuse_line(line_, "a quote is not closed before the next row");
    }
    row = joined_.append("\n").append(*more);
    result = split(row, header.separator, cells_);
  }
  if (result == Split::text_after_quote) return "a cell has text after its closing quote";
  if (result == Split::too_many) return fmt::format("more than {} columns", kColumnLimit);

  const std::size_t count = cells_.size();
  const auto is_empty = [](std::string_view cell) { return cell.empty(); };
  if (count >= header.named &&
      (count <= header.cells ||
       std::all_of(cells_.begin() + static_cast<std::ptrdiff_t>(header.named), cells_.end(),
                   is_empty))) {
    return {};
  }
  return fmt::format("the row has {} cell{}, and the {} has {}{}", count, count == 1 ? "" : "s",
                     header.numbered ? "first row" : "header", header.named,
                     count > header.named && header.separator == ','
                         ? "; with decimal commas, separate the cells by semicolons"
                         : "");
}

void Table::note_mark(const Reading& reading, std::string_view cell) {
  if (mark_ == 0) {
    mark_ = reading.mark;
    witness_ = {line_, std::string(cell)};
  } else if (reading.mark != mark_) {
    lines_.refuse_line(
        line_, fmt::format("{} and {} (line {}) mix points and commas; use one decimal mark, and "
                           "no separator for thousands",
                           quote(cell), quote(witness_.cell), witness_.line));
  }
  const bool usual = mark_ == '.' && (header_->separator == ',' || header_->separator == ' ');
  mark_is_certain_ |= usual || !reading.doubtful;
}

void Table::require_clear_mark() const {
  if (mark_ == 0 || mark_is_certain_) return;
  lines_.refuse_line(
      witness_.line,
      fmt::format("the mark in {} could be a decimal mark or set thousands apart, and "
                  "no cell tells which; save with commas and decimal points",
                  quote(witness_.cell)));
}

}  // namespace flexplore::detail
