#pragma once

#include <ATen/core/ivalue.h>

#include <functional>
#include <optional>
#include <vector>

#include "archives/pt2.hpp"

namespace flexplore::detail::pt2 {

/// A program's values, by their numbers.
using Values = std::vector<c10::IValue>;
/// Runs one node: it reads its arguments among the values, and writes its results there.
using Operation = std::function<void(Values&)>;

at::ScalarType scalar_type_of(DType dtype);

/// Nothing if this LibTorch has no such operator. Throws BadInput if its arguments are others here.
/// The node must outlive the operation.
std::optional<Operation> bind(const Node& node);

}  // namespace flexplore::detail::pt2
