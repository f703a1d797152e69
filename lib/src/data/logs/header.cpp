#include "data/logs/header.hpp"

#include <algorithm>
#include <cstdint>

#include "data/logs/cells.hpp"
#include "data/logs/stamps.hpp"
#include "data/logs/text.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A comma at a cell's end is a separator that was missed, although "1," is a number.
bool is_wording(std::string_view cell) {
  return cell.ends_with(',') || (read_cell(cell).kind == Reading::Kind::text && !read_stamp(cell));
}

/// Whether the cells count up, as pandas names the columns that have no name.
bool counts_up(std::span<const std::string_view> cells) {
  if (cells.front().empty()) cells = cells.subspan(1);
  if (cells.size() < 2) return false;
  const int first = cells.front() == "1" ? 1 : 0;
  for (std::size_t i = 0; i < cells.size(); ++i) {
    if (cells[i] != std::to_string(first + i)) return false;
  }
  return true;
}

}  // namespace

HeaderFinder::HeaderFinder(const ColumnFinder& columns, const Lines& lines)
    : columns_(columns), lines_(lines) {}

std::optional<Header> HeaderFinder::match(std::string_view line) {
  for (const char separator : {',', ';', '\t', '|', ' '}) {
    if (auto header = match(line, separator)) return header;
  }
  return std::nullopt;
}

std::optional<Header> HeaderFinder::match(std::string_view line, char separator) {
  const Split result = split(line, separator, cells_);
  if (result == Split::too_many && separator != ' ') {
    lines_.refuse_line(lines_.number(), fmt::format("more than {} columns", kColumnLimit));
  }
  if (result != Split::done) return std::nullopt;
  ColumnFinder::Match match = columns_.match(cells_);
  if (!match.lacking.empty()) {
    if (separator != ' ' || match.found > 1) note_miss(match.found, match.lacking);
    return std::nullopt;
  }
  if (!match.doubt.empty()) lines_.refuse_line(lines_.number(), match.doubt);
  Header header{separator, cells_.size(), cells_.size(), std::move(match.places)};
  while (cells_[header.named - 1].empty()) --header.named;
  return header;
}

char HeaderFinder::split_row(std::string_view line) {
  char best = ',';
  std::ptrdiff_t fewest = PTRDIFF_MAX;
  // A comma may be a decimal mark, and a space may be inside a date.
  for (const char separator : {'\t', ';', '|', ',', ' '}) {
    if (split(line, separator, cells_) != Split::done || cells_.size() < 2) continue;
    if (const auto texts = std::ranges::count_if(cells_, is_wording); texts < fewest) {
      fewest = texts;
      best = separator;
    }
  }
  if (split(line, best, cells_) != Split::done) cells_.assign(1, line);
  return best;
}

std::optional<Header> HeaderFinder::match_first_row(std::string_view line) {
  const std::optional<Places>& places = columns_.numbered();
  if (!places && !all_bare_) return std::nullopt;
  const char separator = split_row(line);
  if (std::ranges::any_of(cells_, is_wording)) {
    all_bare_ = false;
  } else if (cells_.size() > bare_cells_) {
    bare_line_ = lines_.number();
    bare_cells_ = cells_.size();
  }
  if (!places || places->extent() > cells_.size()) return std::nullopt;
  if (counts_up(cells_) && columns_.match(cells_).lacking.empty()) return std::nullopt;
  const auto has_text = [&](const Column& column) { return is_wording(cells_[column.place]); };
  // One bad cell does not make a title of a row, and empty cells do not make a row of a title.
  const auto is_filled = [](std::string_view cell) { return !cell.empty() && !is_wording(cell); };
  if (std::ranges::none_of(cells_, is_filled)) return std::nullopt;
  const auto texts = std::ranges::count_if(places->values, has_text) +
                     (places->time && has_text(*places->time) ? 1 : 0);
  if (2 * texts >= std::ssize(places->values) + (places->time ? 1 : 0)) return std::nullopt;
  Header header{separator, cells_.size(), cells_.size(), *places, true};
  while (header.named > places->extent() && cells_[header.named - 1].empty()) --header.named;
  return header;
}

void HeaderFinder::note_miss(std::size_t found, const std::string& lacking) {
  // A row of numbers that is cut at the wrong separator also looks like text.
  const auto is_name = [&](std::string_view cell) {
    return read_cell(cell).kind == Reading::Kind::text && cell.find_first_of("+-.0123456789") != 0;
  };
  const std::pair<std::size_t, std::size_t> score(found, std::ranges::count_if(cells_, is_name));
  if (best_line_ > 0 && score <= best_score_) return;
  best_score_ = score;
  best_line_ = lines_.number();
  best_cause_ =
      fmt::format("no column is named {}; this line has {}", quote(lacking), list_names(cells_));
}

void HeaderFinder::give_up() const {
  require(best_line_ > 0, "{}: the file is empty, or has no header", lines_.name());
  if (const auto& places = columns_.numbered(); places && bare_line_ > 0) {
    lines_.refuse_line(bare_line_, fmt::format("there is no column {}; the row has columns 0 to {}",
                                               places->extent() - 1, bare_cells_ - 1));
  }
  lines_.refuse_line(
      best_line_,
      best_cause_ + (all_bare_ && bare_line_ > 0
                         ? "; in a file without a header, give the columns by number, from 0"
                         : ""));
}

}  // namespace flexplore::detail
