// Operators that move elements. Indices and masks may depend on the data.

#include <algorithm>
#include <cstdlib>

#include "compiled/rules/call.hpp"

namespace flexplore::detail::rules {
namespace {

Scalar constant_index(const Call& call, Index index) {
  return call.constant(static_cast<double>(index));
}

/// One element of an array: the offsets that it can have, and which of them it has.
class Place {
 public:
  /// The forward pass fails for a coordinate out of range. With `wraps`, a negative one counts
  /// from the end.
  Place(const Call& call, const Shape& shape, const Scalars& coordinates, bool wraps)
      : which_(call.constant(0)) {
    const Scalar zero = which_;
    for (std::size_t axis = 0; axis < shape.size(); ++axis) {
      const auto size = static_cast<double>(shape[axis]);
      Scalar i = coordinates.at(axis);
      if (wraps) i = i + size * above(zero, i);
      call.graph.require((at_least(i, zero) * above(call.constant(size), i)).node);
      const Index first = i.is_constant() ? static_cast<Index>(i.value()) : 0;
      const Index count = i.is_constant() ? 1 : shape[axis];
      Shape longer;
      for (const Index offset : offsets_) {
        for (Index k = first; k < first + count; ++k) longer.push_back(offset * shape[axis] + k);
      }
      offsets_ = std::move(longer);
      if (!i.is_constant()) which_ = size * which_ + i;
    }
  }

  [[nodiscard]] Scalar read(const Array& array) const {
    Scalars choices;
    for (const Index offset : offsets_) choices.push_back(array.values.at(offset));
    if (choices.size() == 1) return choices[0];
    Graph* graph = which_.graph;
    if (all_constant(choices)) {
      return {graph, graph->consult(Op::Lookup, which_.node, nodes_of(choices))};
    }
    for (std::size_t k = 0; k < choices.size(); ++k) choices[k] = is(k).apply(Op::Gate, choices[k]);
    return sum(choices);
  }

  void write(Array& array, Scalar value, bool adds) const {
    for (std::size_t k = 0; k < offsets_.size(); ++k) {
      Scalar& old = array.values.at(offsets_[k]);
      old = adds ? old + is(k).apply(Op::Gate, value) : where(is(k), value, old);
    }
  }

 private:
  [[nodiscard]] Scalar is(std::size_t k) const {
    return equal(which_, which_.constant(static_cast<double>(k)));
  }

  Shape offsets_{0};
  Scalar which_;
};

/// The place at a position, but with `index` along the argument `dim`.
Place place_along(const Call& call, const Shape& shape, const Shape& position, Scalar index,
                  bool wraps = false) {
  Scalars coordinates;
  for (const Index i : position) coordinates.push_back(constant_index(call, i));
  if (!shape.empty()) coordinates.at(axis_of(call.integer("dim"), shape)) = index;
  return {call, shape, coordinates, wraps};
}

/// The entry of a list of indices that belongs to a position.
Scalar listed(const Call& call, const Array& list, const Shape& position) {
  return list.values.at(position.empty() ? 0 : position[axis_of(call.integer("dim"), position)]);
}

/// index_select, or gather, whose index has an entry for each element.
Rule read_along(bool is_list) {
  return [is_list](const Call& call) {
    const Array self = call.operand(0);
    const Array index = call.array("index");
    return generate(call.result_shape(), [&](const Shape& at) {
      const Scalar i = is_list ? listed(call, index, at) : index.at(at);
      return place_along(call, self.shape, at, i).read(self);
    });
  };
}

/// index_add and its kin, or scatter and its kin.
Rule write_along(bool is_list, bool adds) {
  return [is_list, adds](const Call& call) {
    if (call.has("reduce")) throw Unsupported("with a reduction");
    Array self = call.operand(0);
    const Array index = call.array("index");
    const Array source = call.operand(3);
    Shape shape = is_list ? self.shape : index.shape;
    if (is_list && !shape.empty()) {
      shape[axis_of(call.integer("dim"), shape)] = std::ssize(index.values);
    }
    const bool wraps = is_list && call.has("value");  // only index_fill does
    for_each_position(shape, [&](const Shape& at) {
      place_along(call, self.shape, at, is_list ? listed(call, index, at) : index.at(at), wraps)
          .write(self, call.number("alpha", 1) * source.at(at), adds);
    });
    return self;
  };
}

Array take_flat(const Call& call) {
  const Array self = call.operand(0);
  return map({call.array("index")}, [&](const Scalars& in) {
    return Place(call, {std::ssize(self.values)}, in, true).read(self);
  });
}

const Arrays& tensor_list(const Call& call, std::string_view name) {
  const auto* list = std::get_if<Arrays>(&call.argument(name));
  if (list == nullptr) throw Unsupported("without a list of tensors");
  for (const auto& part : *list) {
    if (part && !part->taken.empty()) throw Unsupported("of rows that a mask has taken");
  }
  return *list;
}

/// The mask in x[mask], if that is the whole subscript and depends on the data. Otherwise null.
const Array* varying_mask(const Call& call) {
  const Arrays& indices = tensor_list(call, "indices");
  if (indices.size() != 1 || !indices[0] || indices[0]->type != Type::boolean) return nullptr;
  return all_constant(indices[0]->values) ? nullptr : &*indices[0];
}

/// The subscripts, one for each axis, with each fixed mask as the coordinates of its true entries.
Arrays subscripts(const Call& call, Index rank) {
  Arrays axes;
  for (const auto& index : tensor_list(call, "indices")) {
    if (!index || index->type != Type::boolean) {
      axes.push_back(index);
      continue;
    }
    if (!all_constant(index->values)) {
      throw Unsupported("with a mask that depends on data, beside other subscripts");
    }
    for (Index axis = 0; axis < index->rank(); ++axis) {
      Scalars found;
      for_each_position(index->shape, [&](const Shape& at) {
        if (index->at(at).value() != 0) found.push_back(constant_index(call, at[axis]));
      });
      axes.emplace_back(Array{{std::ssize(found)}, found});
    }
  }
  axes.resize(rank);
  return axes;
}

/// Visits each element of x[subscripts], with its position there and its place in x.
void for_each_indexed(const Call& call, const Shape& shape,
                      const std::function<void(const Shape&, const Place&)>& visit) {
  const Arrays axes = subscripts(call, std::ssize(shape));
  Shape block, indexed, result;
  for (Index axis = 0; axis < std::ssize(axes); ++axis) {
    if (axes[axis]) {
      block = broadcast(block, axes[axis]->shape);
      indexed.push_back(axis);
    } else {
      result.push_back(shape[axis]);
    }
  }
  // The subscripts' shape stands in their place if they are neighbours, and otherwise first.
  const bool adjacent = !indexed.empty() && indexed.back() - indexed[0] < std::ssize(indexed);
  const Index start = adjacent ? indexed[0] : 0;
  const Index end = start + std::ssize(block);
  result.insert(result.begin() + start, block.begin(), block.end());
  for_each_position(result, [&](const Shape& at) {
    const Shape in_block(at.begin() + start, at.begin() + end);
    Scalars coordinates;
    Index next = 0;
    for (const auto& index : axes) {
      if (next == start) next = end;
      coordinates.push_back(index ? index->at(in_block) : constant_index(call, at[next++]));
    }
    visit(at, Place(call, shape, coordinates, true));
  });
}

/// All the rows that x[mask] could have.
Array rows_under(const Array& self, const Array& mask) {
  Shape shape(self.shape.begin() + mask.rank(), self.shape.end());
  shape.insert(shape.begin(), std::ssize(mask.values));
  return {shape, self.values, self.type, nodes_of(mask.values)};
}

Array read_indexed(const Call& call) {
  const Array self = call.operand(0);
  if (const Array* mask = varying_mask(call)) return rows_under(self, *mask);
  Array result{call.result_shape(), {}};
  for_each_indexed(call, self.shape, [&](const Shape& /*at*/, const Place& place) {
    result.values.push_back(place.read(self));
  });
  return result;
}

Array write_indexed(const Call& call) {
  Array self = call.operand(0);
  const bool adds = call.flag("accumulate");
  if (const Array* mask = varying_mask(call)) {
    const Array rows = rows_under(self, *mask);
    Array masks{Shape(rows.shape.size(), 1), mask->values, Type::boolean, rows.taken};
    masks.shape[0] = rows.shape[0];
    const Array written = map({masks, rows, call.elements("values")}, [&](const Scalars& in) {
      return where(in[0], adds ? in[1] + in[2] : in[2], in[1]);
    });
    return {self.shape, written.values};
  }
  const Array values = call.array("values");
  for_each_indexed(call, self.shape, [&](const Shape& at, const Place& place) {
    place.write(self, values.at(at), adds);
  });
  return self;
}

/// Where PyTorch's bisection of [first, end) ends, also if learned breakpoints are out of order.
Scalar bisect(const Scalars& sorted, Scalar x, bool right, Index first, Index end) {
  if (first == end) return x.constant(static_cast<double>(first));
  const Index middle = first + (end - first) / 2;
  return where(right ? above(sorted[middle], x) : at_least(sorted[middle], x),
               bisect(sorted, x, right, first, middle), bisect(sorted, x, right, middle + 1, end));
}

/// searchsorted and bucketize. Each row of the sequence serves one row of the values.
Array search_sorted(const Call& call) {
  if (call.has("sorter")) throw Unsupported("with a sorter");
  const Array sequence = call.array(call.has("boundaries") ? "boundaries" : "sorted_sequence");
  if (sequence.values.empty()) throw Unsupported("of an empty tensor");
  const bool right = call.flag("right") || call.word("side") == "right";
  const Index size = sequence.shape.back();
  const Index rows = std::ssize(sequence.values) / size;
  Array result = call.array("self");
  for (Index i = 0; i < std::ssize(result.values); ++i) {
    const auto first = sequence.values.begin() + i * rows / std::ssize(result.values) * size;
    const Scalars sorted(first, first + size);
    Scalar& x = result.values[i];
    if (all_constant(sorted)) {
      x.node = call.graph.consult(right ? Op::CountUpTo : Op::CountBelow, x.node, nodes_of(sorted));
    } else {
      x = bisect(sorted, x, right, 0, size);
    }
  }
  return result;
}

/// cat and stack.
Array join(const Call& call) {
  const Arrays& parts = tensor_list(call, "tensors");
  Array result{call.result_shape(), {}};
  const Index axis = axis_of(call.integer("dim"), result.shape);
  const Index rounds = count_of({result.shape.begin(), result.shape.begin() + axis});
  for (Index round = 0; round < rounds; ++round) {
    for (const auto& part : parts) {
      const Index share = std::ssize(part.value().values) / rounds;
      std::copy_n(part->values.begin() + round * share, share, std::back_inserter(result.values));
    }
  }
  return result;
}

/// `source` turns a position in the result into one in the operand, or returns false if the
/// result has the argument `value`, or zero, there.
Rule moved(bool (*source)(const Call&, const Shape& shape, Shape& at)) {
  return [source](const Call& call) {
    const Array self = call.operand(0);
    return generate(call.result_shape(), [&](Shape at) {
      return source(call, self.shape, at) ? self.at(at) : call.constant(call.number("value", 0));
    });
  };
}

bool flipped(const Call& call, const Shape& shape, Shape& at) {
  for (const Index dim : shape.empty() ? Shape{} : call.integers("dims")) {
    const Index axis = axis_of(dim, shape);
    at[axis] = shape[axis] - 1 - at[axis];
  }
  return true;
}

bool repeated(const Call& /*call*/, const Shape& shape, Shape& at) {
  for (std::size_t i = 0; i < shape.size(); ++i) at[at.size() - shape.size() + i] %= shape[i];
  return true;
}

bool unpadded(const Call& call, const Shape& shape, Shape& at) {
  const Shape pads = call.integers("pad");
  for (std::size_t i = 0; 2 * i < pads.size(); ++i) {
    const std::size_t axis = shape.size() - 1 - i;
    at.at(axis) -= pads[2 * i];
    if (at[axis] < 0 || at[axis] >= shape[axis]) return false;
  }
  return true;
}

/// diag, diag_embed and diagonal_copy.
bool on_diagonal(const Call& call, const Shape& shape, Shape& at) {
  const Index offset = call.integer("diagonal", call.integer("offset"));
  if (at.size() < shape.size()) {
    const Index row = axis_of(call.integer("dim1", 0), shape);
    const Index column = axis_of(call.integer("dim2", 1), shape);
    const Index place = at.back();
    at.pop_back();
    for (const Index axis : {std::min(row, column), std::max(row, column)})
      at.insert(at.begin() + axis, place + std::max<Index>(axis == row ? -offset : offset, 0));
    return true;
  }
  const Index first = axis_of(call.integer("dim1", -2), at);
  const Index second = axis_of(call.integer("dim2", -1), at);
  if (at[second] - at[first] != offset) return false;
  at.push_back(std::min(at[first], at[second]));
  at.erase(at.begin() + std::max(first, second));
  at.erase(at.begin() + std::min(first, second));
  return true;
}

Index height_over_diagonal(const Call& call, const Shape& at) {
  return at.back() - at.at(at.size() - 2) - call.integer("diagonal");
}

Array roll(const Call& call) {
  Array self = call.operand(0);
  Shape dims = call.integers("dims");
  if (dims.empty()) self.shape = {std::ssize(self.values)}, dims = {0};
  const Shape shifts = call.integers("shifts");
  return generate(self.shape, [&](Shape at) {
    for (std::size_t i = 0; i < dims.size(); ++i) {
      const Index axis = axis_of(dims[i], self.shape);
      const Index size = self.shape[axis];
      at[axis] = (at[axis] - shifts.at(i) % size + size) % size;
    }
    return self.at(at);
  });
}

/// A copy with one slice, or one index of an axis, replaced: an assignment without side effects.
Array replace_slice(const Call& call) {
  const Array whole = call.array("self"), part = call.array("src");
  const Index axis = axis_of(call.integer("dim"), whole.shape);
  const bool selects = call.has("index");
  const auto size = static_cast<double>(whole.shape[axis]);
  const double start = call.number(selects ? "index" : "start", 0);
  const auto first = static_cast<Index>(std::clamp(start < 0 ? start + size : start, 0.0, size));
  const Index step = call.integer("step", 1), count = selects ? 1 : part.shape[axis];
  return generate(whole.shape, [&](const Shape& position) {
    const Index offset = position[axis] - first;
    if (offset < 0 || offset % step != 0 || offset / step >= count) return whole.at(position);
    Shape inside = position;
    inside[axis] = offset / step;
    if (selects) inside.erase(inside.begin() + axis);
    return part.at(inside);
  });
}

}  // namespace

Table indexing_rules() {
  using C = const Call&;
  constexpr bool kList = true, kEach = false, kAdds = true, kSets = false;
  return {
      {"index", read_indexed},
      {"index_put", write_indexed},
      {"index_select", read_along(kList)},
      {"gather", read_along(kEach)},
      {"take", take_flat},
      {"index_add", write_along(kList, kAdds)},
      {"index_copy", write_along(kList, kSets)},
      {"index_fill", write_along(kList, kSets)},
      {"scatter", write_along(kEach, kSets)},
      {"scatter_add", write_along(kEach, kAdds)},
      {"select_scatter", replace_slice},
      {"slice_scatter", replace_slice},
      {"searchsorted", search_sorted},
      {"bucketize", search_sorted},
      {"cat", join},
      {"stack", join},
      {"flip", moved(flipped)},
      {"roll", roll},
      {"repeat", moved(repeated)},
      {"constant_pad_nd", moved(unpadded)},
      {"diag", moved(on_diagonal)},
      {"diag_embed", moved(on_diagonal)},
      {"diagonal_copy", moved(on_diagonal)},
      {"tril",
       moved([](C c, const Shape&, Shape& at) { return height_over_diagonal(c, at) <= 0; })},
      {"triu",
       moved([](C c, const Shape&, Shape& at) { return height_over_diagonal(c, at) >= 0; })},
  };
}

}  // namespace flexplore::detail::rules
