// Sums, extremes, norms and normalisations.

#include <algorithm>
#include <numeric>

#include "compiled/rules/call.hpp"

namespace flexplore::detail::rules {
namespace {

Shape all_axes(const Array& array) {
  Shape axes(array.shape.size());
  std::iota(axes.begin(), axes.end(), 0);
  return axes;
}

/// Goes along the axes in the argument `dim`; along all of them if it names none.
Array along_dim(const Call& call, const std::function<Scalars(const Scalars&)>& formula) {
  Array self = call.operand(0);
  if (call.has("dtype")) {
    for (Scalar& value : self.values) value = converted(value, call.results.at(0).type);
  }
  const Shape axes = call.integers("dim");
  return along(self, axes.empty() ? all_axes(self) : axes, formula);
}

Rule reduction(Scalar (*formula)(const Call&, const Scalars&)) {
  return [formula](const Call& call) {
    return along_dim(call, [&](const Scalars& in) { return Scalars{formula(call, in)}; });
  };
}

Scalar fold(const Scalars& in, Op op) {
  return std::accumulate(in.begin() + 1, in.end(), in[0],
                         [op](Scalar a, Scalar b) { return a.apply(op, b); });
}

Scalars each(Scalars in, const std::function<Scalar(Scalar)>& formula) {
  std::transform(in.begin(), in.end(), in.begin(), formula);
  return in;
}

Scalar mean(const Scalars& in) { return sum(in) / static_cast<double>(in.size()); }
Scalar sum_of_squares(const Scalars& in) {
  return sum(each(in, [](Scalar x) { return x * x; }));
}

/// The Max or the Min. All that tie for it share its slope equally.
Scalar shared_extreme(const Scalars& in, Op op) {
  if (in.size() <= 2) return fold(in, op);
  const Scalar best = fold(in, op).apply(Op::Detach);
  const Scalar ties = sum(each(in, [&](Scalar x) { return equal(x, best); }));
  return best +
         sum(each(in, [&](Scalar x) { return equal(x, best).apply(Op::Gate, x - best); })) / ties;
}

/// The Max or the Min along `dim`, and its index. The first of a tie wins, and so does a NaN.
Results first_extreme(const Call& call, Op op) {
  const auto find = [&](bool wants_index) {
    return along_dim(call, [&](const Scalars& in) {
      Scalar best = in[0];
      Scalar index = call.constant(0);
      for (Index i = 1; i < std::ssize(in); ++i) {
        const Scalar stays = op == Op::Max ? at_least(best, in[i]) : at_least(in[i], best);
        const Scalar better = (1 - stays) * equal(best, best);
        best = where(better, in[i], best);
        index = where(better, call.constant(static_cast<double>(i)), index);
      }
      return Scalars{wants_index ? index : best};
    });
  };
  return {find(false), find(true)};
}

/// max and min, in each of their three forms.
Rule extreme(Op op) {
  return [op](const Call& call) -> Results {
    if (call.has("other")) return (*find_rule(op == Op::Max ? "maximum" : "minimum"))(call);
    if (call.has("dim")) return first_extreme(call, op);
    return along_dim(call, [&](const Scalars& in) { return Scalars{shared_extreme(in, op)}; });
  };
}

Scalar norm(const Call& call, const Scalars& in) {
  const double order = call.number("p", call.number("ord", 2));
  if (order == 2) return sum_of_squares(in).apply(Op::Root);
  const Scalars sizes = each(in, magnitude);
  if (order == HUGE_VAL) return shared_extreme(sizes, Op::Max);
  if (order < 1) throw Unsupported("of an order below 1");
  return power(sum(each(sizes, [&](Scalar x) { return power(x, order); })), 1 / order);
}

Array softmax(const Call& call) {
  return along_dim(call, [](const Scalars& in) {
    const Scalar top = fold(in, Op::Max).apply(Op::Detach);
    const Scalars raised = each(in, [&](Scalar x) { return (x - top).apply(Op::Exp); });
    return each(raised, [total = sum(raised)](Scalar x) { return x / total; });
  });
}

Array cumulative_sum(const Call& call) {
  return along_dim(call, [](Scalars in) {
    for (std::size_t i = 1; i < in.size(); ++i) in[i] = in[i - 1] + in[i];
    return in;
  });
}

/// A normalisation's optional argument, in the given shape.
Array shaped(const Call& call, const char* name, const Shape& shape, double otherwise = 0) {
  if (!call.has(name)) return {{}, {call.constant(otherwise)}};
  return {shape, call.array(name).values};
}

Array scale_and_shift(const Call& call, const Array& normal, const Shape& shape) {
  return map({normal, shaped(call, "weight", shape, 1), shaped(call, "bias", shape)},
             [](const Scalars& in) { return in[0] * in[1] + in[2]; });
}

Array layer_norm(const Call& call) {
  const Shape shape = call.integers("normalized_shape");
  Shape axes(shape.size());
  std::iota(axes.begin(), axes.end(), -std::ssize(shape));
  const Array normal = along(call.operand(0), axes, [&](const Scalars& in) {
    const Scalars centred = each(in, [centre = mean(in)](Scalar x) { return x - centre; });
    const Scalar variance = sum_of_squares(centred) / static_cast<double>(in.size());
    const Scalar factor = 1 / (variance + call.number("eps", 0)).apply(Op::Sqrt);
    return each(centred, [&](Scalar x) { return x * factor; });
  });
  return scale_and_shift(call, normal, shape);
}

Array batch_norm(const Call& call) {
  if (call.flag("training")) throw Unsupported("in training mode");
  const Array input = call.operand(0);
  Shape shape(input.shape.size() - 1, 1);
  shape.at(0) = input.shape.at(1);
  const Array normal =
      map({input, shaped(call, "running_mean", shape), shaped(call, "running_var", shape)},
          [&](const Scalars& in) {
            return (in[0] - in[1]) / (in[2] + call.number("eps", 0)).apply(Op::Sqrt);
          });
  return scale_and_shift(call, normal, shape);
}

Array weight_norm(const Call& call) {
  const Array direction = call.array("v");
  Shape axes = all_axes(direction);
  std::erase(axes, axis_of(call.integer("dim"), direction.shape));
  const Array unit = along(direction, axes, [](const Scalars& in) {
    const Scalar factor = 1 / sum_of_squares(in).apply(Op::Sqrt);
    return each(in, [&](Scalar x) { return x * factor; });
  });
  return map({unit, call.array("g")}, [](const Scalars& in) { return in[0] * in[1]; });
}

}  // namespace

Table reduction_rules() {
  using C = const Call&;
  using In = const Scalars&;
  return {
      {"sum", reduction([](C, In in) { return sum(in); })},
      {"mean", reduction([](C, In in) { return mean(in); })},
      {"prod", reduction([](C, In in) { return fold(in, Op::Multiply); })},
      {"any", reduction([](C, In in) { return fold(each(in, nonzero), Op::Max); })},
      {"all", reduction([](C, In in) { return fold(each(in, nonzero), Op::Multiply); })},
      {"amax", reduction([](C, In in) { return shared_extreme(in, Op::Max); })},
      {"amin", reduction([](C, In in) { return shared_extreme(in, Op::Min); })},
      {"max", extreme(Op::Max)},
      {"min", extreme(Op::Min)},
      {"argmax", [](C c) { return first_extreme(c, Op::Max).arrays[1]; }},
      {"argmin", [](C c) { return first_extreme(c, Op::Min).arrays[1]; }},
      {"norm", reduction(norm)},
      {"linalg_vector_norm", reduction(norm)},
      {"cumsum", cumulative_sum},
      {"_softmax", softmax},
      {"native_layer_norm", layer_norm},
      {"native_batch_norm", batch_norm},
      {"_weight_norm_interface", weight_norm},
  };
}

}  // namespace flexplore::detail::rules
