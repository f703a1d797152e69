#pragma once

#include <map>
#include <vector>

#include "compiled/rules/array.hpp"
#include "support/backend.hpp"

namespace flexplore::detail {

rules::Type type_of(const TensorLayout& layout);

/// Which elements of which storages are nodes. The others are constants, read from the data.
///
/// Nodes are attached to storage, not to tensors. A view therefore needs no rule, and a write into
/// a slice shows through every other view.
class Shadow {
 public:
  explicit Shadow(Graph& graph) : graph_(graph) {}

  [[nodiscard]] bool varies(const Handle& tensor) const;
  /// Whether this is x[mask], or comes from it. At the recorded point it may well be empty.
  [[nodiscard]] bool is_masked(const Handle& tensor) const;

  rules::Array read(const Handle& tensor);
  void write(const Handle& tensor, const rules::Array& array);
  /// One node for each element, or one for all.
  void write(const Handle& tensor, const std::vector<int>& nodes);
  void make_constant(const Handle& tensor);

 private:
  static constexpr int kData = -1;

  /// The tensor keeps the storage alive, so that no other gets its address.
  template <class Contents>
  struct Kept {
    Handle tensor;
    Contents contents;
  };

  [[nodiscard]] std::vector<int> nodes_at(const TensorLayout& layout) const;

  Graph& graph_;
  std::map<const char*, Kept<std::vector<int>>> storages_;
  std::map<const void*, Kept<rules::Array>> masked_;
};

}  // namespace flexplore::detail
