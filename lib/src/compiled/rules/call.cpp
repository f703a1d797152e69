#include "compiled/rules/call.hpp"

namespace flexplore::detail::rules {
namespace {

Array whole_tensor(Array array) {
  if (!array.taken.empty()) throw Unsupported("of rows that a mask has taken");
  return array;
}

}  // namespace

const Argument& Call::argument(std::string_view name) const {
  static const Argument none;
  for (const auto& [key, value] : arguments) {
    if (key == name) return value;
  }
  return none;
}

double Call::number(std::string_view name, double otherwise) const {
  if (!has(name)) return otherwise;
  const double* value = std::get_if<double>(&argument(name));
  if (value == nullptr) throw Unsupported("whose " + std::string(name) + " is not a number");
  return *value;
}

Index Call::integer(std::string_view name, Index otherwise) const {
  return has(name) ? static_cast<Index>(number(name, 0)) : otherwise;
}

std::string Call::word(std::string_view name) const {
  const auto* text = std::get_if<std::string>(&argument(name));
  return text != nullptr ? *text : "";
}

Shape Call::integers(std::string_view name) const {
  if (const auto* list = std::get_if<Shape>(&argument(name))) return *list;
  return has(name) ? Shape{integer(name)} : Shape{};
}

Array Call::elements(std::string_view name) const {
  if (const auto* tensor = std::get_if<Array>(&argument(name))) return *tensor;
  if (!has(name)) throw Unsupported("without " + std::string(name));
  return {{}, {constant(number(name, 0))}};
}

Array Call::elements(std::size_t position) const {
  if (position >= arguments.size()) throw Unsupported("with so few arguments");
  return elements(arguments[position].first);
}

Array Call::array(std::string_view name) const { return whole_tensor(elements(name)); }
Array Call::operand(std::size_t position) const { return whole_tensor(elements(position)); }

/// It must not pass for a constant, whose value would be read from the tensor.
Array Call::unknown() const {
  return {{}, {Scalar{&graph, Graph::input(0)}.apply(Op::Detach) + std::nan("")}};
}

const Rule* find_rule(const std::string& name) {
  static const Table table = [] {
    Table all = elementwise_rules();
    for (const auto part : {reduction_rules, indexing_rules, matrix_rules}) all.merge(part());
    return all;
  }();
  const auto entry = table.find(name);
  return entry == table.end() ? nullptr : &entry->second;
}

std::vector<Array> apply(const Rule& rule, const Call& call) {
  std::vector<Array> arrays = rule(call).arrays;
  arrays.resize(call.results.size(), call.unknown());
  for (std::size_t i = 0; i < arrays.size(); ++i) {
    Array& array = arrays[i];
    const auto& [shape, type] = call.results[i];
    if (array.taken.empty()) {
      if (std::ssize(array.values) != count_of(shape)) {
        array = generate(shape, [&](const Shape& at) { return array.at(at); });
      }
      array.shape = shape;
    }
    array.type = type;
    for (Scalar& value : array.values) value = converted(value, type);
  }
  return arrays;
}

}  // namespace flexplore::detail::rules
