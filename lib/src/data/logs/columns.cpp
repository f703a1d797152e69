#include "data/logs/columns.hpp"

#include <algorithm>
#include <charconv>
#include <map>
#include <set>

#include "data/logs/cells.hpp"
#include "data/logs/text.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using PlacesByKey = std::map<std::u32string, std::vector<std::size_t>>;

/// The column that has the nanoseconds for one of seconds, as ROS names them.
std::optional<std::size_t> find_nanoseconds(std::string_view seconds, const PlacesByKey& by_key) {
  const std::u32string key = folded(seconds);
  const std::size_t at = key.rfind(U"sec");
  if (at == std::u32string::npos) return std::nullopt;
  for (const char32_t* prefix : {U"nano", U"n"}) {
    const std::u32string stem = key.substr(0, at) + prefix;
    for (const std::u32string& name : {stem + key.substr(at), stem + U"sec", stem + U"secs"}) {
      const auto found = by_key.find(name);
      if (found != by_key.end() && found->second.size() == 1) return found->second[0];
    }
  }
  return std::nullopt;
}

}  // namespace

std::size_t Places::extent() const {
  std::size_t highest = 0;
  for (const auto* column : {&time, &time_part, &run}) {
    if (*column) highest = std::max(highest, (*column)->place);
  }
  for (const Column& column : values) highest = std::max(highest, column.place);
  return highest + 1;
}

ColumnFinder::Wanted::Wanted(std::string_view given) : name(trim(given)), keys{folded(given)} {
  require(!keys[0].empty(), "a column's name is empty");
  for (const std::string& spelling : legacy_spellings(std::string(given))) {
    if (std::ranges::count(keys, folded(spelling)) == 0) keys.push_back(folded(spelling));
  }
}

template <class Locate>
Places ColumnFinder::place_all(bool whole_time, Locate locate) const {
  const auto column = [&](const Wanted& wanted) { return Column{wanted.name, locate(wanted)}; };
  Places places;
  if (time_) places.time = column(whole_time ? *time_ : time_halves_[0]);
  if (!whole_time) places.time_part = column(time_halves_[1]);
  for (const Wanted& wanted : values_) places.values.push_back(column(wanted));
  if (run_) places.run = column(*run_);
  return places;
}

ColumnFinder::ColumnFinder(const LogColumns& columns, const std::string& run, bool in_parts)
    : in_parts_(in_parts) {
  require(!columns.states.empty(), "no state column is named");
  if (!columns.time.empty()) time_.emplace(columns.time);
  if (const std::size_t at = columns.time.find_first_of("+,"); at != std::string::npos) {
    const std::string first = columns.time.substr(0, at), second = columns.time.substr(at + 1);
    if (!folded(first).empty() && !folded(second).empty()) {
      time_halves_ = {Wanted(first), Wanted(second)};
    }
  }
  for (const std::string& name : columns.states) values_.emplace_back(name);
  for (const std::string& name : columns.inputs) values_.emplace_back(name);
  if (!run.empty()) run_.emplace(run);

  std::set<std::string> seen;
  place_all(true, [&](const Wanted& wanted) {
    require(seen.insert(wanted.name).second, "the column {} is named twice", quote(wanted.name));
    return std::size_t{0};
  });
  std::set<std::size_t> numbers;
  bool all_numbers = true;
  Places places = place_all(time_halves_.empty(), [&](const Wanted& wanted) {
    std::uint32_t number = 0;
    const char* end = wanted.name.data() + wanted.name.size();
    const auto [stop, error] = std::from_chars(wanted.name.data(), end, number);
    all_numbers &= stop == end && error == std::errc() && numbers.insert(number).second;
    return std::size_t{number};
  });
  if (all_numbers) numbered_ = std::move(places);
}

ColumnFinder::Match ColumnFinder::match(std::span<const std::string_view> names) const {
  PlacesByKey by_key;
  for (std::size_t i = 0; i < names.size(); ++i) by_key[folded(names[i])].push_back(i);
  const auto candidates = [&](const Wanted& wanted) {
    std::vector<std::size_t> places;
    for (const std::u32string& key : wanted.keys) {
      if (const auto found = by_key.find(key); found != by_key.end()) {
        places.insert(places.end(), found->second.begin(), found->second.end());
      }
    }
    const auto inexact = [&](std::size_t place) { return names[place] != wanted.name; };
    if (!std::ranges::all_of(places, inexact)) std::erase_if(places, inexact);
    return places;
  };

  Match match;
  std::set<std::size_t> taken;
  const bool whole_time =
      time_halves_.empty() || !candidates(*time_).empty() ||
      (candidates(time_halves_[0]).empty() && candidates(time_halves_[1]).empty());
  const auto is_absent = [&](const Wanted& wanted) { return candidates(wanted).empty(); };
  const bool is_part = in_parts_ && !std::ranges::all_of(values_, is_absent);
  match.places = place_all(whole_time, [&](const Wanted& wanted) {
    const std::vector<std::size_t> places = candidates(wanted);
    if (places.empty() && is_part && std::ranges::count(values_, wanted.name, &Wanted::name) > 0)
      return Column::kElsewhere;
    if (places.empty()) {
      if (match.lacking.empty()) match.lacking = wanted.name;
      return std::size_t{0};
    }
    ++match.found;
    if (places.size() > 1) {
      match.doubt = fmt::format("{} could be column {} or {}; rename one of them",
                                quote(wanted.name), places[0] + 1, places[1] + 1);
    } else if (!taken.insert(places[0]).second) {
      match.doubt =
          fmt::format("{} and another name both mean column {}", quote(wanted.name), places[0] + 1);
    }
    return places[0];
  });
  if (time_ && whole_time && match.lacking.empty()) {
    const auto part = find_nanoseconds(names[match.places.time->place], by_key);
    if (part && !taken.contains(*part)) {
      match.places.time_part = Column{std::string(names[*part]), *part};
      match.places.part_is_guessed = true;
    }
  }
  return match;
}

std::string list_names(std::span<const std::string_view> names) {
  constexpr std::size_t kListed = 24;
  std::string text;
  for (std::size_t i = 0; i < std::min(names.size(), kListed); ++i) {
    text += (i > 0 ? ", " : "") + quote(names[i]);
  }
  return names.size() > kListed ? text + ", ..." : text;
}

}  // namespace flexplore::detail
