#include "compiled/rules/array.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

namespace flexplore::detail::rules {

Scalar Array::at(const Shape& position) const {
  const Index extra = std::ssize(position) - rank();
  Index offset = 0;
  for (Index axis = 0; axis < rank(); ++axis) {
    if (shape[axis] != 1) offset = offset * shape[axis] + position.at(extra + axis);
  }
  return values.at(offset);
}

Index count_of(const Shape& shape) {
  return std::accumulate(shape.begin(), shape.end(), Index{1}, std::multiplies<>());
}

Index axis_of(Index axis, const Shape& shape) {
  const Index rank = std::max<Index>(std::ssize(shape), 1);
  if (axis < -rank || axis >= rank) throw Unsupported("along an axis that is not there");
  return axis < 0 ? axis + rank : axis;
}

Shape broadcast(Shape a, Shape b) {
  if (a.size() < b.size()) std::swap(a, b);
  for (std::size_t i = 0; i < b.size(); ++i) {
    Index& size = a[a.size() - b.size() + i];
    if (size != 1 && b[i] != 1 && size != b[i]) throw Unsupported("of shapes that do not match");
    if (size == 1) size = b[i];
  }
  return a;
}

void for_each_position(const Shape& shape, const std::function<void(const Shape&)>& visit) {
  Shape position(shape.size());
  for (Index left = count_of(shape); left > 0; --left) {
    visit(position);
    for (Index axis = std::ssize(shape) - 1; axis >= 0 && ++position[axis] == shape[axis]; --axis) {
      position[axis] = 0;
    }
  }
}

Array generate(const Shape& shape, const std::function<Scalar(const Shape&)>& formula) {
  Array result{shape, {}};
  for_each_position(shape, [&](const Shape& at) { result.values.push_back(formula(at)); });
  return result;
}

Array map(const std::vector<Array>& operands,
          const std::function<Scalar(const Scalars&)>& formula) {
  Shape shape;
  std::vector<int> taken;
  for (const Array& operand : operands) {
    shape = broadcast(shape, operand.shape);
    if (!operand.taken.empty()) taken = operand.taken;
  }
  for (const Array& operand : operands) {
    const bool spans = operand.shape.size() == shape.size();
    const bool fits = operand.taken.empty() ? taken.empty() || !spans || operand.shape[0] == 1
                                            : spans && operand.taken == taken;
    if (!fits) throw Unsupported("of rows that different masks have taken");
  }
  Scalars in(operands.size());
  Array result = generate(shape, [&](const Shape& at) {
    for (std::size_t k = 0; k < in.size(); ++k) in[k] = operands[k].at(at);
    return formula(in);
  });
  result.taken = taken;
  return result;
}

Array along(const Array& array, const Shape& axes,
            const std::function<Scalars(const Scalars&)>& formula) {
  if (array.values.empty()) throw Unsupported("of an empty tensor");
  Shape kept = array.shape;
  for (const Index axis : axes) {
    if (!kept.empty()) kept[axis_of(axis, kept)] = 1;
  }
  std::vector<Shape> groups(count_of(kept));
  Index next = 0;
  for_each_position(array.shape, [&](const Shape& at) {
    Index group = 0;
    for (std::size_t axis = 0; axis < at.size(); ++axis) {
      if (kept[axis] != 1) group = group * kept[axis] + at[axis];
    }
    groups[group].push_back(next++);
  });

  Array reduced{{std::ssize(groups)}, {}};
  Array whole{array.shape, array.values};
  for (const Shape& offsets : groups) {
    Scalars in;
    for (const Index offset : offsets) in.push_back(array.values[offset]);
    const Scalars out = formula(in);
    if (out.size() < in.size()) reduced.values.push_back(out[0]);
    for (std::size_t i = 0; i < out.size(); ++i) whole.values[offsets[i]] = out[i];
  }
  return reduced.values.empty() ? whole : reduced;
}

Scalar converted(Scalar value, Type type) {
  if (type == Type::real) return value;
  return type == Type::boolean ? nonzero(value) : value.apply(Op::Trunc);
}

Scalar sum(const Scalars& values) {
  return std::accumulate(values.begin() + 1, values.end(), values.at(0));
}

std::vector<int> nodes_of(const Scalars& values) {
  std::vector<int> nodes;
  for (const Scalar& value : values) nodes.push_back(value.node);
  return nodes;
}

bool all_constant(const Scalars& values) {
  return std::ranges::all_of(values, &Scalar::is_constant);
}

}  // namespace flexplore::detail::rules
