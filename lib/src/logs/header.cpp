#include "logs/header.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "logs/cells.hpp"
#include "logs/text.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

HeaderFinder::HeaderFinder(const LogColumns& columns, const Lines& lines) : lines_(lines) {
  require(!columns.states.empty(), "no state column is named");
  std::vector<std::string> names{columns.time};
  names.insert(names.end(), columns.states.begin(), columns.states.end());
  names.insert(names.end(), columns.inputs.begin(), columns.inputs.end());
  std::set<std::string> seen;
  for (const std::string& given : names) {
    Wanted& wanted = wanted_.emplace_back(Wanted{std::string(trim(given)), {folded(given)}});
    require(!wanted.keys[0].empty(), "a column's name is empty");
    require(seen.insert(wanted.name).second, "the column {} is named twice", quote(given));
    for (const std::string& spelling : legacy_spellings(given)) {
      if (std::ranges::count(wanted.keys, folded(spelling)) == 0) {
        wanted.keys.push_back(folded(spelling));
      }
    }
  }
}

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
  std::map<std::u32string, std::vector<std::size_t>> by_key;
  for (std::size_t i = 0; i < cells_.size(); ++i) by_key[folded(cells_[i])].push_back(i);

  Header header{separator, cells_.size(), cells_.size(), {}};
  const Wanted* lacking = nullptr;
  std::string doubt;
  for (const Wanted& wanted : wanted_) {
    std::vector<std::size_t> places;
    for (const std::u32string& key : wanted.keys) {
      if (const auto found = by_key.find(key); found != by_key.end()) {
        places.insert(places.end(), found->second.begin(), found->second.end());
      }
    }
    const auto inexact = [&](std::size_t place) { return cells_[place] != wanted.name; };
    if (!std::ranges::all_of(places, inexact)) std::erase_if(places, inexact);
    if (places.empty()) {
      if (lacking == nullptr) lacking = &wanted;
      continue;
    }
    if (places.size() > 1) {
      doubt = fmt::format("{} could be column {} or {}; rename one of them", quote(wanted.name),
                          places[0] + 1, places[1] + 1);
    } else if (std::ranges::count(header.places, places[0]) > 0) {
      doubt =
          fmt::format("{} and another name both mean column {}", quote(wanted.name), places[0] + 1);
    }
    header.places.push_back(places[0]);
  }
  if (lacking != nullptr) {
    if (separator != ' ' || header.places.size() > 1) note_miss(header.places.size(), *lacking);
    return std::nullopt;
  }
  if (!doubt.empty()) lines_.refuse_line(lines_.number(), doubt);
  while (cells_[header.named - 1].empty()) --header.named;
  return header;
}

void HeaderFinder::note_miss(std::size_t found, const Wanted& lacking) {
  constexpr std::size_t kListed = 24;
  const auto is_text = [](std::string_view cell) {
    return read_cell(cell).kind == Reading::Kind::text;
  };
  // A row of numbers that is cut at the wrong separator also looks like text.
  const auto is_name = [&](std::string_view cell) {
    return is_text(cell) && cell.find_first_of("+-.0123456789") != 0;
  };
  const std::pair<std::size_t, std::size_t> score(found, std::ranges::count_if(cells_, is_name));
  if (best_line_ > 0 && score <= best_score_) return;
  best_score_ = score;
  best_line_ = lines_.number();
  best_cause_ = fmt::format("no column is named {}; this line has ", quote(lacking.name));
  for (std::size_t i = 0; i < std::min(cells_.size(), kListed); ++i) {
    best_cause_ += (i > 0 ? ", " : "") + quote(cells_[i]);
  }
  if (cells_.size() > kListed) best_cause_ += ", ...";
}

void HeaderFinder::give_up() const {
  require(best_line_ > 0, "{}: the file is empty, or has no header", lines_.name());
  lines_.refuse_line(best_line_, best_cause_);
}

}  // namespace flexplore::detail
