#include "data/logs/npy.hpp"

#include <algorithm>
#include <bit>
#include <charconv>
#include <optional>

#include "data/logs/cells.hpp"
#include "data/logs/text.hpp"
#include "data/logs/units.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The most that the two bytes of the format's first version can announce.
constexpr std::size_t kNpyHeaderLimit = 65535;

/// Reads the Python literal in a header: a dict of strings, tuples and a list of pairs.
class NpyScanner {
 public:
  explicit NpyScanner(std::string_view text) : text_(text) {}

  /// Goes to a key's value.
  bool seek(std::string_view key) {
    const std::size_t at = text_.rfind(fmt::format("'{}':", key));
    if (at != std::string_view::npos) rest_ = text_.substr(at + key.size() + 3);
    return at != std::string_view::npos;
  }

  bool take(std::string_view sign) {
    while (rest_.starts_with(' ') || rest_.starts_with(',')) rest_.remove_prefix(1);
    if (!rest_.starts_with(sign)) return false;
    rest_.remove_prefix(sign.size());
    return true;
  }

  std::optional<std::string_view> string() {
    if (!take("'")) return std::nullopt;
    const std::string_view text = rest_.substr(0, rest_.find('\''));
    rest_.remove_prefix(text.size());
    return take("'") ? std::optional(text) : std::nullopt;
  }

  std::optional<std::vector<std::size_t>> shape() {
    if (!take("(")) return std::nullopt;
    std::vector<std::size_t> sides;
    while (!take(")")) {
      const auto [stop, error] =
          std::from_chars(rest_.data(), rest_.data() + rest_.size(), sides.emplace_back());
      if (error != std::errc()) return std::nullopt;
      rest_.remove_prefix(static_cast<std::size_t>(stop - rest_.data()));
      take("L");
    }
    return sides;
  }

 private:
  std::string_view text_;
  std::string_view rest_;
};

/// Sets an array's element from a type such as "<f8" or "<M8[ns]".
void set_npy_type(Array& array, std::string_view type) {
  Element& element = array.element;
  const char kind = type.size() > 1 ? type[1] : '?';
  std::uint16_t size = 0;
  if (type.size() > 2) std::from_chars(type.data() + 2, type.data() + type.size(), size);
  element.size = std::size_t{size} * (kind == 'U' ? 4 : 1);
  element.swapped = type.starts_with(std::endian::native == std::endian::little ? '>' : '<');
  element.kind = kind == 'b' ? 'u' : (kind == 'm' ? 'M' : kind);
  bool known =
      (element.kind == 'f' && (size == 4 || size == 8)) ||
      ((element.kind == 'i' || element.kind == 'u') && std::has_single_bit(size) && size <= 8);
  if (element.kind == 'M' && size == 8 && type.size() > 5) {
    const std::string_view symbol = type.substr(4, type.size() - 5);
    const TimeUnit* unit = find_time_unit(symbol == "m" ? "min" : symbol);
    known = unit != nullptr;
    if (known) element.tick = unit->seconds;
  }
  if (known) return;
  array.problem = kind == 'O' ? "holds Python objects, which are never unpickled; save numbers"
                              : fmt::format("has the type {}; save it as float64", quote(type));
}

/// One array for a plain type, or one for each field of a record. Empty if the type is nested.
std::vector<Array> take_npy_fields(NpyScanner& scanner, const std::string& name) {
  std::vector<Array> fields;
  if (const auto type = scanner.string()) {
    set_npy_type(fields.emplace_back(Array{.name = name, .columns = 1}), *type);
    return fields;
  }
  if (!scanner.take("[")) return {};
  while (scanner.take("(")) {
    const auto field = scanner.string(), type = scanner.string();
    const auto sides = scanner.shape().value_or(std::vector<std::size_t>{1});
    if (!field || !type || sides.size() != 1 || sides[0] > kColumnLimit || !scanner.take(")")) {
      return {};
    }
    const std::string full_name = name + (name.empty() ? "" : ".") + std::string(*field);
    set_npy_type(fields.emplace_back(Array{.name = full_name, .columns = sides[0]}), *type);
  }
  return scanner.take("]") ? fields : std::vector<Array>();
}

/// Loads the numbers once, for all the columns and fields that are asked for.
struct NpyData {
  ReadStart read;
  std::string what;
  std::size_t end = 0;
  std::string bytes{};

  void load() {
    if (!bytes.empty()) return;
    require_memory(what, static_cast<double>(end));
    bytes = read(end + 1);
    require(bytes.size() >= end, "{} is cut off", what);
    require(bytes.size() == end, "{} has more bytes than its header says", what);
  }
};

}  // namespace

std::vector<Array> list_npy(const ReadStart& read, const std::string& array_name,
                            const std::string& file) {
  const std::string what =
      fmt::format("{}: the array{}", file, array_name.empty() ? "" : " " + quote(array_name));
  const std::string start = read(12);
  require(start.size() == 12 && start.starts_with("\x93NUMPY"), "{} has no NumPy header", what);
  const std::size_t text_at = start[6] == 1 ? 10 : 12;
  std::size_t length = 0;
  for (std::size_t i = text_at; i-- > 8;)
    length = length << 8U | static_cast<unsigned char>(start[i]);
  require(length <= kNpyHeaderLimit, "{} has a header of over {} bytes", what, kNpyHeaderLimit);
  const std::string header = read(text_at + length);
  require(header.size() == text_at + length, "{} is cut off", what);

  NpyScanner scanner(header);
  const bool by_columns = scanner.seek("fortran_order") && scanner.take("True");
  auto shape = scanner.seek("shape") ? scanner.shape() : std::nullopt;
  require(shape && scanner.seek("descr"), "{} has a damaged header", what);
  std::vector<Array> fields = take_npy_fields(scanner, array_name);
  const auto unusable = [&](std::string problem) {
    return std::vector{Array{.name = array_name, .problem = std::move(problem)}};
  };
  if (fields.empty()) return unusable("has nested records; save vectors or matrices");
  std::erase(*shape, 1);
  const bool records = fields.size() > 1 || fields[0].columns != 1;
  if (shape->size() > (records ? 1U : 2U)) {
    return unusable(fmt::format("has {} dimensions; save vectors or matrices", shape->size()));
  }
  shape->resize(2, 1);
  const std::size_t rows = (*shape)[0], columns = (*shape)[1];
  std::size_t record = 0;
  for (const Array& field : fields) {
    // An object makes a pickle of the whole array.
    if (field.element.kind == 'O') {
      for (Array& other : fields) other.problem = field.problem;
      return fields;
    }
    record += field.columns * field.element.size;
  }
  if (static_cast<double>(rows) * static_cast<double>(columns) * static_cast<double>(record) >
      static_cast<double>(kArrayBytesLimit)) {
    return unusable(fmt::format("is beyond the limit of {} bytes", kArrayBytesLimit));
  }

  const auto data =
      std::make_shared<NpyData>(NpyData{read, what, header.size() + rows * columns * record});
  std::size_t offset = header.size();
  for (Array& field : fields) {
    field.load = [data, offset] {
      data->load();
      return std::shared_ptr<const char>(data, data->bytes.data() + offset);
    };
    offset += field.columns * field.element.size;
    field.rows = rows;
    field.columns *= columns;
    field.row_stride = by_columns ? record : record * columns;
    field.column_stride = field.element.size * (by_columns && !records ? rows : 1);
  }
  return fields;
}

}  // namespace flexplore::detail
