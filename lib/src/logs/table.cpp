#include "logs/table.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "logs/text.hpp"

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

}  // namespace

Table::Table(Lines& lines, const LogColumns& columns) : lines_(lines), finder_(columns, lines) {}

Table::Row Table::next() {
  while (const auto line = lines_.next()) {
    line_ = lines_.number();
    if (!header_) {
      searched_ += line->size();
      if (line_ > kPreambleLines || searched_ > kPreambleBytes) break;
    }
    if (is_blank(*line)) continue;
    if (!header_) {
      if (adopt_header(*line)) return Row::header;
    } else if (comment(*line)) {
      if (header_is_comment_ && adopt_header(*line)) return Row::header;
    } else if (const auto row = read_row(*line)) {
      return *row;
    }
  }
  if (!header_) finder_.give_up();
  require_clear_mark();
  return Row::end;
}

bool Table::adopt_header(std::string_view line) {
  // NumPy and ROS write the header as a comment. The sign may also belong to a name, as in "#,t,x".
  const auto text = comment(line);
  std::optional<Header> header = text ? finder_.match(*text) : std::nullopt;
  const bool is_comment = header.has_value();
  if (!header) header = finder_.match(line);
  if (!header) return false;
  header_ = header;
  header_is_comment_ = is_comment;
  header_line_ = line_;
  has_rows_ = false;
  values_.resize(header->places.size());
  return true;
}

std::optional<Table::Row> Table::read_row(std::string_view line) {
  std::string problem = split_row(line);
  bool incomplete = false, any_number = false;
  std::size_t texts = 0;
  for (std::size_t i = 0; i < values_.size() && header_->places[i] < cells_.size(); ++i) {
    const std::string_view cell = cells_[header_->places[i]];
    const Reading reading = read_cell(cell);
    values_[i] = reading.value;
    incomplete |= reading.kind == Reading::Kind::missing;
    any_number |= reading.kind == Reading::Kind::number;
    texts += reading.kind == Reading::Kind::text ? 1 : 0;
    if (!problem.empty()) continue;
    if (reading.mark != 0) note_mark(reading, cell);
    if (reading.kind == Reading::Kind::text) {
      problem = fmt::format("column {} has {}, which is not a number{}", quote(finder_.name(i)),
                            quote(cell), i == 0 ? "; give the time in seconds" : "");
    }
  }
  if (problem.empty()) {
    has_rows_ = true;
    return incomplete ? Row::incomplete : Row::numbers;
  }
  if (adopt_header(line)) return Row::header;
  const bool units = !has_rows_ && !any_number && texts > 0 && cells_.size() >= header_->named;
  if (units && line_ <= header_line_ + kUnitRows) return std::nullopt;
  // A writer that was killed leaves its last row cut off.
  if (lines_.unfinished() && has_rows_ && cells_.size() < header_->named) return Row::incomplete;
  lines_.refuse_line(line_, problem);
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
    const bool starts_as_row =
        read_cell(trim(more->substr(0, more->find(header.separator)))).kind ==
        Reading::Kind::number;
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
  return fmt::format("the row has {} cell{}, and the header has {}{}", count, count == 1 ? "" : "s",
                     header.named,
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
