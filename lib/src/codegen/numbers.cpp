#include "codegen/numbers.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <set>

#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail::codegen {
namespace {

constexpr std::size_t kLongestName = 100;
constexpr std::size_t kLineWidth = 96;
constexpr double kLargestFloat = std::numeric_limits<float>::max();

/// A name is the user's text. It reaches the C file only as letters, digits and underscores.
std::string plain(std::string name) {
  name.resize(std::min(name.size(), kLongestName));
  for (char& c : name) {
    if (!(c >= 'a' && c <= 'z') && !(c >= 'A' && c <= 'Z') && !(c >= '0' && c <= '9')) c = '_';
  }
  return name;
}

}  // namespace

Numbers::Numbers(const Model& model, bool single_precision)
    : single_precision_(single_precision),
      theta_(model.parameters().begin(), model.parameters().end()) {
  std::set<std::string> taken;
  for (const Source::Tensor& tensor : state_of(model).source->tensors()) {
    const std::string wanted = "@_p_" + plain(tensor.name);
    std::string identifier = wanted;
    for (int copy = 2; !taken.insert(identifier).second; ++copy) {
      identifier = fmt::format("{}_{}", wanted, copy);
    }
    tensors_.push_back({tensor, identifier});
  }
}

std::string Numbers::literal(double value, std::string_view owner) {
  if (std::isnan(value)) return "(real)NAN";
  if (std::isinf(value)) return value > 0 ? "(real)INFINITY" : "(-(real)INFINITY)";
  if (single_precision_) {
    require(std::abs(value) <= kLargestFloat,
            "{} holds {}, which is too large for float; export in double", owner, value);
    if (value != 0 && !std::isnormal(static_cast<float>(value)) && underflow_.empty()) {
      underflow_ = fmt::format("{} holds {}", owner, value);
    }
  }
  std::string digits =
      single_precision_ ? fmt::format("{}", static_cast<float>(value)) : fmt::format("{}", value);
  if (digits.find_first_of(".e") == std::string::npos) digits += ".0";
  return digits + "$";
}

std::string Numbers::limit(double value) {
  return literal(single_precision_ && std::abs(value) > kLargestFloat ? value * HUGE_VAL : value);
}

std::string Numbers::list(std::span<const double> values, std::string_view owner) {
  std::string text = "{";
  std::size_t line = 0;
  for (const double value : values) {
    const std::string entry = literal(value, owner);
    if (text.size() > 1) text += ",";
    if (text.size() - line + entry.size() > kLineWidth || (line == 0 && values.size() > 3)) {
      line = text.size();
      text += "\n  ";
    } else if (text.size() > 1) {
      text += " ";
    }
    text += entry;
  }
  return text + "}";
}

Numbers::Named& Numbers::owner_of(int index) {
  return *std::ranges::find_if(tensors_, [&](const Named& named) {
    return index >= named.tensor.offset && index < named.tensor.offset + named.tensor.size;
  });
}

std::string Numbers::parameter(int index) {
  Named& named = owner_of(index);
  named.used = true;
  return through_pointer(index, named.tensor.offset,
                         (named.tensor.size == 1 ? "&" : "") + named.identifier);
}

std::string Numbers::through_pointer(int index, int first, const std::string& own) {
  const std::pair pointer(first, own);
  const auto place = std::ranges::find(pointers_, pointer) - pointers_.begin();
  if (place == std::ssize(pointers_)) pointers_.push_back(pointer);
  return fmt::format("p[{}][{}]", place, index - first);
}

std::string Numbers::pointer(const Graph& graph, int at, int lowest, int highest) {
  const int count = graph.parameter_count();
  if (highest < count && &owner_of(lowest) == &owner_of(highest)) return "&" + parameter(at);
  const double* first = lowest < count ? &theta_[lowest] : &graph.fixed_weights()[lowest - count];
  const auto [table, added] =
      tables_.try_emplace(list({first, first + (highest - lowest + 1)}), tables_.size());
  if (added) {
    table_definitions_ +=
        fmt::format("static const real table_{}[] = {};\n", table->second, table->first);
  }
  if (lowest < count)
    return "&" + through_pointer(at, lowest, fmt::format("table_{}", table->second));
  return fmt::format("&table_{}[{}]", table->second, at - lowest);
}

std::string Numbers::definitions() {
  std::string text = "/* The learned parameters. A matrix is stored row by row. */\n";
  for (const auto& [tensor, identifier, used] : tensors_) {
    if (!used) continue;
    const std::string owner = "the parameter " + tensor.name;
    const std::span<const double> values(&theta_[tensor.offset], tensor.size);
    text += tensor.size == 1
                ? fmt::format("static const real {} = {};\n", identifier, literal(values[0], owner))
                : fmt::format("static const real {}[{}] = {};\n", identifier, tensor.size,
                              list(values, owner));
  }
  text += table_definitions_ + fmt::format(R"(
enum {{ POINTERS = {} }};
typedef const real* const* pointers;

static void find_parameters(const real* given, const real** p) {{
  (void)given, p[0] = 0;
)",
                                           std::max<std::size_t>(pointers_.size(), 1));
  for (std::size_t i = 0; const auto& [first, own] : pointers_)
    text += fmt::format("  p[{}] = given ? given + {} : {};\n", i++, first, own);
  return text + "}\n";
}

}  // namespace flexplore::detail::codegen
