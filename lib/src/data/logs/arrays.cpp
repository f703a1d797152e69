#include "data/logs/arrays.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <map>
#include <utility>

#include "data/logs/cells.hpp"
#include "data/logs/text.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

template <class Number>
Number load_number(const char* bytes, bool swapped) {
  std::array<char, sizeof(Number)> copy{};
  std::memcpy(copy.data(), bytes, copy.size());
  if (swapped) std::ranges::reverse(copy);
  return std::bit_cast<Number>(copy);
}

template <class Signed>
long double load_integer(const char* bytes, const Element& element) {
  if (element.kind == 'u') return load_number<std::make_unsigned_t<Signed>>(bytes, element.swapped);
  const auto number = load_number<Signed>(bytes, element.swapped);
  const bool not_a_time = element.kind == 'M' && number == std::numeric_limits<Signed>::min();
  return not_a_time ? NAN : number * element.tick;
}

/// One column of an array.
class Series {
 public:
  Series(const Array& array, std::size_t column)
      : array_(&array), bytes_(array.load()), offset_(column * array.column_stride) {}

  [[nodiscard]] std::size_t size() const { return array_->rows; }
  [[nodiscard]] bool has_dates() const { return array_->element.kind == 'M'; }

  /// NaN if the number is not finite.
  long double operator[](std::size_t row) const {
    const Element& element = array_->element;
    const char* bytes = bytes_.get() + offset_ + row * array_->row_stride;
    if (element.kind == 'f') {
      const double value = element.size == 4 ? load_number<float>(bytes, element.swapped)
                                             : load_number<double>(bytes, element.swapped);
      return std::isfinite(value) ? value : NAN;
    }
    if (element.size == 1) return load_integer<std::int8_t>(bytes, element);
    if (element.size == 2) return load_integer<std::int16_t>(bytes, element);
    if (element.size == 4) return load_integer<std::int32_t>(bytes, element);
    return load_integer<std::int64_t>(bytes, element);
  }

 private:
  const Array* array_;
  std::shared_ptr<const char> bytes_;
  std::size_t offset_;
};

/// Every name that a column of the arrays goes by.
class Catalog {
 public:
  Catalog(std::vector<Array> arrays, const std::string& file)
      : arrays_(std::move(arrays)), file_(file) {
    for (Array& array : arrays_) add(array);
    listed_ = entries_.size();
    add_short_names();
  }

  [[nodiscard]] Places find(const ColumnFinder& finder) const {
    std::vector<std::string_view> names;
    for (const Entry& entry : entries_) names.emplace_back(entry.name);
    ColumnFinder::Match match = finder.match(names);
    require(listed_ > 0,
            "{}: no variable can be read; the file is empty or cut off, or has only objects",
            file_);
    require(match.lacking.empty(), "{}: no column is named {}; the file has {}", file_,
            quote(match.lacking), list_names(std::span(names).first(listed_)));
    require(match.doubt.empty(), "{}: {}", file_, match.doubt);
    return std::move(match.places);
  }

  [[nodiscard]] Series open(const Column& column) const {
    const Entry& entry = entries_[column.place];
    const Array& array = *entry.array;
    require(array.problem.empty(), "{}: {} {}", file_, quote(column.name), array.problem);
    require(entry.column < array.columns, "{}: {} has {} columns; name one of them, from {} to {}",
            file_, quote(column.name), array.columns, quote(column.name + "[0]"),
            quote(fmt::format("{}[{}]", column.name, array.columns - 1)));
    return {array, entry.column};
  }

 private:
  struct Entry {
    std::string name;
    const Array* array;
    std::size_t column;  ///< past the last, for a matrix as a whole
  };

  void add(Array& array) {
    if (array.columns > array.rows) {
      std::swap(array.rows, array.columns);
      std::swap(array.row_stride, array.column_stride);
    }
    if (array.problem.empty() && array.columns == 0) array.problem = "is empty";
    if (array.problem.empty() && entries_.size() + array.columns > kColumnLimit) {
      array.problem = fmt::format("is beyond the limit of {} columns in a file", kColumnLimit);
    }
    const bool matrix = array.problem.empty() && array.columns > 1;
    if (!array.name.empty() || !matrix) {
      entries_.push_back(
          {array.name.empty() ? "0" : array.name, &array, matrix ? array.columns : 0});
    }
    for (std::size_t i = 0; matrix && i < array.columns; ++i) {
      entries_.push_back(
          {array.name.empty() ? std::to_string(i) : fmt::format("{}[{}]", array.name, i), &array,
           i});
    }
  }

  /// A field goes by its own name too, and the only matrix's columns by number, if that is clear.
  void add_short_names() {
    const auto is_series = [](const Array& array) {
      return array.problem.empty() && array.rows > 1;
    };
    const bool lone = std::ranges::count_if(arrays_, is_series) == 1;
    std::vector<Entry> aliases;
    std::map<std::string, int> uses;
    for (const Entry& entry : entries_) {
      ++uses[entry.name];
      const auto alias = [&](std::string name) {
        ++uses[name];
        aliases.push_back({std::move(name), entry.array, entry.column});
      };
      if (const std::size_t dot = entry.name.rfind('.'); dot != std::string::npos) {
        alias(entry.name.substr(dot + 1));
      }
      if (!is_series(*entry.array) || entry.column == entry.array->columns) continue;
      if (entry.array->columns == 1) alias(entry.name + "[0]");
      if (lone && !entry.array->name.empty()) alias(std::to_string(entry.column));
    }
    for (Entry& alias : aliases) {
      if (uses[alias.name] == 1) entries_.push_back(std::move(alias));
    }
  }

  std::vector<Array> arrays_;
  const std::string& file_;
  std::vector<Entry> entries_;
  std::size_t listed_ = 0;  ///< the entries with full names
};

}  // namespace

void read_arrays(std::vector<Array> arrays, const std::string& name, const ColumnFinder& finder,
                 std::size_t states, Intake& intake) {
  const Catalog catalog(std::move(arrays), name);
  const Places places = catalog.find(finder);
  std::vector<Series> values;
  std::vector<std::size_t> slots;
  values.reserve(places.values.size());
  const auto open = [&](const Column& column, bool is_input) {
    Series series = catalog.open(column);
    if (values.empty()) return series;
    // No input follows the last state, so it is often left out.
    const std::size_t rows = values[0].size();
    require(series.size() == rows || (is_input && series.size() + 1 == rows),
            "{}: {} has {} values, and {} has {}; each column needs one for each row, and NaN "
            "where a reading is missing",
            name, quote(column.name), series.size(), quote(places.values[slots[0]].name), rows);
    return series;
  };
  for (std::size_t i = 0; i < places.values.size(); ++i) {
    if (places.values[i].place == Column::kElsewhere) continue;
    values.push_back(open(places.values[i], i >= states));
    slots.push_back(i);
  }
  const auto open_if = [&](const std::optional<Column>& column) {
    return column ? std::optional(open(*column, false)) : std::nullopt;
  };
  const auto time = open_if(places.time), part = open_if(places.time_part),
             run = open_if(places.run);
  if (time && places.time->name.size() > 1) intake.note_time_label(places.time->name);

  std::vector<double> row_values(places.values.size(), NAN);
  for (std::size_t row = 0; row < values[0].size(); ++row) {
    const auto line = static_cast<std::int64_t>(row) + 1;
    for (std::size_t i = 0; i < values.size(); ++i) {
      row_values[slots[i]] = static_cast<double>(values[i][std::min(row, values[i].size() - 1)]);
    }
    if (run && !std::isnan((*run)[row]) && (row == 0 || (*run)[row] != (*run)[row - 1])) {
      intake.name_run(fmt::format("{}", (*run)[row]));
    }
    if (!time) {
      intake.add(line, std::nullopt, row_values);
    } else if (std::isnan((*time)[row]) || (part && std::isnan((*part)[row]))) {
      intake.lose(line);
    } else if (part) {
      const Stamp stamp = join_stamp((*time)[row], (*part)[row]);
      require(places.part_is_guessed || !std::isnan(stamp.value),
              "{}, row {}: {} and {} are not whole seconds and the nanoseconds after them", name,
              line, quote(places.time->name), quote(places.time_part->name));
      intake.add(line, stamp, row_values);
    } else {
      const auto kind = time->has_dates() ? Stamp::Kind::date : Stamp::Kind::number;
      intake.add(line, Stamp{kind, (*time)[row]}, row_values);
    }
  }
}

}  // namespace flexplore::detail
