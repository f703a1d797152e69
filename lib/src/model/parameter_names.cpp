#include "model/parameter_names.hpp"

#include <algorithm>

#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kNamesListed = 12;

}  // namespace

std::pair<int, int> range_named(const Source& source, std::string_view option,
                                const std::string& name) {
  std::string known;
  std::size_t listed = 0;
  for (const Source::Tensor& tensor : source.tensors()) {
    if (tensor.name == name) return {tensor.offset, tensor.size};
    for (int i = 0; name.starts_with(tensor.name + "[") && i < tensor.size; ++i) {
      if (source.parameter_name(tensor.offset + i) == name) return {tensor.offset + i, 1};
    }
    if (++listed > kNamesListed) continue;
    known += (known.empty() ? "" : ", ") + source.parameter_name(tensor.offset);
    if (tensor.size > 1) known += " to " + source.parameter_name(tensor.offset + tensor.size - 1);
  }
  refuse("{}: the model has no trainable parameter \"{}\"; it has {}{}", option, name, known,
         listed > kNamesListed ? ", ..." : "");
}

std::vector<int> parameters_named(const Model& model, std::string_view option,
                                  const std::vector<std::string>& names) {
  std::vector<char> named(model.parameter_count());
  for (const std::string& name : names) {
    const auto [first, count] = range_named(*state_of(model).source, option, name);
    std::fill_n(named.begin() + first, count, 1);
  }
  std::vector<int> indices;
  for (int i = 0; i < model.parameter_count(); ++i) {
    if (named[i] != 0) indices.push_back(i);
  }
  return indices;
}

}  // namespace flexplore::detail
