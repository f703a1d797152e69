#pragma once

#include <cstdint>
#include <functional>
#include <stdexcept>
#include <vector>

#include "compiled/scalar.hpp"

namespace flexplore::detail::rules {

using Index = std::int64_t;
/// Sizes, a position, or a list of axes.
using Shape = std::vector<Index>;
using Scalars = std::vector<Scalar>;

/// Thrown by a rule for a form of its operator that it does not cover.
struct Unsupported : std::runtime_error {
  using std::runtime_error::runtime_error;
};

enum class Type : std::uint8_t { boolean, integer, real };

/// A tensor of nodes, in row-major order.
struct Array {
  Shape shape;
  Scalars values;
  Type type = Type::real;
  /// For x[mask], whose length depends on the data: the array has every row that could be taken,
  /// and these masks say which are. Otherwise empty.
  std::vector<int> taken{};

  [[nodiscard]] Index rank() const { return std::ssize(shape); }
  /// The value at a position in any shape that this one broadcasts to.
  [[nodiscard]] Scalar at(const Shape& position) const;
};

Index count_of(const Shape& shape);
/// An axis from 0 up. A negative one counts from the end.
Index axis_of(Index axis, const Shape& shape);
Shape broadcast(Shape a, Shape b);

void for_each_position(const Shape& shape, const std::function<void(const Shape&)>& visit);
Array generate(const Shape& shape, const std::function<Scalar(const Shape&)>& formula);

/// Applies a formula to each element of the broadcast operands.
Array map(const std::vector<Array>& operands, const std::function<Scalar(const Scalars&)>& formula);

/// Applies a formula to each group of elements that differ only along `axes`. It returns one value
/// for a reduction, whose result is flat, or one for each element.
Array along(const Array& array, const Shape& axes,
            const std::function<Scalars(const Scalars&)>& formula);

/// The value as a tensor of this type would hold it.
Scalar converted(Scalar value, Type type);

Scalar sum(const Scalars& values);
std::vector<int> nodes_of(const Scalars& values);
bool all_constant(const Scalars& values);

}  // namespace flexplore::detail::rules
