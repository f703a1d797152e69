#include "compiled/shadow.hpp"

#include <algorithm>

namespace flexplore::detail {

rules::Type type_of(const TensorLayout& layout) {
  if (layout.dtype == Dtype::boolean) return rules::Type::boolean;
  return layout.floating ? rules::Type::real : rules::Type::integer;
}

std::vector<int> Shadow::nodes_at(const TensorLayout& layout) const {
  std::vector<int> nodes(layout.count(), kData);
  const auto found = storages_.find(layout.storage);
  if (found == storages_.end()) return nodes;
  const std::vector<int>& known = found->second.contents;
  for (std::int64_t i = 0; i < std::ssize(nodes); ++i) {
    if (const auto place = layout.place_of(i); place < std::ssize(known)) nodes[i] = known[place];
  }
  return nodes;
}

bool Shadow::varies(const Handle& tensor) const {
  const TensorLayout layout = tensor->layout();
  if (masked_.contains(layout.identity)) return true;
  return storages_.contains(layout.storage) && std::ranges::any_of(nodes_at(layout), [&](int node) {
           return node != kData && !graph_.is_constant(node);
         });
}

bool Shadow::is_masked(const Handle& tensor) const {
  return masked_.contains(tensor->layout().identity);
}

rules::Array Shadow::read(const Handle& tensor) {
  const TensorLayout layout = tensor->layout();
  if (masked_.contains(layout.identity)) return masked_.at(layout.identity).contents;
  const std::vector<int> nodes = nodes_at(layout);
  std::vector<double> data(nodes.size());
  if (std::ranges::count(nodes, kData) > 0) tensor->read(data.data());
  rules::Array array{layout.sizes, {}, type_of(layout)};
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    array.values.push_back({&graph_, nodes[i] == kData ? graph_.constant(data[i]) : nodes[i]});
  }
  return array;
}

void Shadow::write(const Handle& tensor, const rules::Array& array) {
  if (array.taken.empty()) {
    write(tensor, rules::nodes_of(array.values));
  } else {
    masked_[tensor->layout().identity] = {tensor, array};
  }
}

void Shadow::write(const Handle& tensor, const std::vector<int>& nodes) {
  const TensorLayout layout = tensor->layout();
  const std::int64_t count = layout.count();
  if (count == 0 || layout.storage == nullptr) return;
  std::vector<int>& known =
      storages_.try_emplace(layout.storage, Kept<std::vector<int>>{tensor, {}})
          .first->second.contents;
  known.resize(std::max(std::ssize(known), layout.place_of(count - 1) + 1), kData);
  for (std::int64_t i = 0; i < count; ++i) {
    known.at(layout.place_of(i)) = nodes.at(nodes.size() == 1 ? 0 : i);
  }
}

void Shadow::make_constant(const Handle& tensor) {
  if (storages_.contains(tensor->layout().storage)) write(tensor, std::vector{kData});
}

}  // namespace flexplore::detail
