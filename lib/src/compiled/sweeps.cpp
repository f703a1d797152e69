// The interpreter of a tape: forward, tangent, reverse and forward-over-reverse sweeps.

// clang-format off
#include "support/simd.hpp"
#include "compiled/tape.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "compiled/sweeps.cpp"
#include <hwy/foreach_target.h>

#include "compiled/dense-inl.hpp"
#include "compiled/operators-inl.hpp"
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

using Instruction = Tape::Instruction;

/// An instruction's operands and result, as offsets into a plane.
struct Rows {
  HWY_INLINE Rows(const Instruction& in, const Lanes& lanes)
      : a(in.a * lanes.stride),
        b(in.b * lanes.stride),
        out(in.out * lanes.stride),
        old_a(in.old_a * lanes.stride),
        old_b(in.old_b * lanes.stride) {}

  HWY_INLINE void add_to_a(V x, double* plane) const { store(load(plane + old_a) + x, plane + a); }
  HWY_INLINE void add_to_b(V x, double* plane) const { store(load(plane + old_b) + x, plane + b); }

  std::size_t a, b, out, old_a, old_b;
};

/// The slope of a unary operator. That of a sine is often a cosine that is already there.
template <class F>
HWY_INLINE V slope_of(const F& f, int twin, const Lanes& s, std::size_t lane, V x, V y) {
  if constexpr (std::is_same_v<F, Sin> || std::is_same_v<F, Cos>) {
    if (twin >= 0) {
      const V other = load(s.value + twin * s.stride + lane);
      return std::is_same_v<F, Sin> ? other : hn::Neg(other);
    }
  }
  return f.slope(x, y);
}

/// A flow times a binary operator's slope. That of a sum needs no guard.
template <class F>
HWY_INLINE V carry(V flow, V slope) {
  return std::is_same_v<F, Add> || std::is_same_v<F, Subtract> ? flow * slope : chain(flow, slope);
}

template <class F>
HWY_INLINE F with_coefficients(const Instruction& in, const Lanes& lanes) {
  F f;
  if constexpr (std::is_base_of_v<Tabled, F>) {
    f.table = lanes.weights + static_cast<std::ptrdiff_t>(in.p);
    f.size = static_cast<int>(in.q);
  } else {
    f.p = splat(in.p);
    f.q = splat(in.q);
  }
  return f;
}

template <class F>
HWY_INLINE void unary_values(const Instruction& in, const Lanes s) {
  const F f = with_coefficients<F>(in, s);
  const Rows at(in, s);
  for (std::size_t i = 0; i < s.count; i += kWidth) {
    store(f.value(load(s.value + at.a + i)), s.value + at.out + i);
  }
}

template <class F>
HWY_INLINE void binary_values(const Instruction& in, const Lanes s) {
  const Rows at(in, s);
  for (std::size_t i = 0; i < s.count; i += kWidth) {
    store(F::value(load(s.value + at.a + i), load(s.value + at.b + i)), s.value + at.out + i);
  }
}

struct ValueRule {
  template <class F>
  static HWY_INLINE void unary(const Tape& /*tape*/, const Instruction& in, const Lanes s) {
    unary_values<F>(in, s);
  }
  template <class F>
  static HWY_INLINE void binary(const Tape& /*tape*/, const Instruction& in, const Lanes s) {
    binary_values<F>(in, s);
  }
};

struct TangentRule {
  template <class F>
  static HWY_INLINE void unary(const Tape& /*tape*/, const Instruction& in, const Lanes s) {
    const F f = with_coefficients<F>(in, s);
    const Rows at(in, s);
    for (std::size_t i = 0; i < s.count; i += kWidth) {
      const V slope =
          slope_of(f, in.twin, s, i, load(s.value + at.a + i), load(s.value + at.out + i));
      store(chain(load(s.tangent + at.a + i), slope), s.tangent + at.out + i);
    }
  }
  template <class F>
  static HWY_INLINE void binary(const Tape& /*tape*/, const Instruction& in, const Lanes s) {
    const Rows at(in, s);
    for (std::size_t i = 0; i < s.count; i += kWidth) {
      const Pair slope =
          F::slope(load(s.value + at.a + i), load(s.value + at.b + i), load(s.value + at.out + i));
      store(carry<F>(load(s.tangent + at.a + i), slope.a) +
                carry<F>(load(s.tangent + at.b + i), slope.b),
            s.tangent + at.out + i);
    }
  }
};

/// Carries adjoints back to the operands, and with `Second` their derivatives too.
template <bool Second>
struct AdjointRule {
  template <class F>
  static HWY_INLINE void unary(const Tape& /*tape*/, const Instruction& in, const Lanes s) {
    const F f = with_coefficients<F>(in, s);
    const Rows at(in, s);
    for (std::size_t i = 0; i < s.count; i += kWidth) {
      const V x = load(s.value + at.a + i);
      const V y = load(s.value + at.out + i);
      const V adjoint = load(s.adjoint + at.out + i);
      const V slope = slope_of(f, in.twin, s, i, x, y);
      at.add_to_a(chain(adjoint, slope), s.adjoint + i);
      if constexpr (Second) {
        const V bend = chain(load(s.tangent + at.a + i), f.bend(x, y));
        at.add_to_a(chain(load(s.curvature + at.out + i), slope) + chain(adjoint, bend),
                    s.curvature + i);
      }
    }
  }
  template <class F>
  static HWY_INLINE void binary(const Tape& tape, const Instruction& in, const Lanes s) {
    const Rows at(in, s);
    const bool to_a = tape.is_active(in.a);
    const bool to_b = tape.is_active(in.b);
    for (std::size_t i = 0; i < s.count; i += kWidth) {
      const V a = load(s.value + at.a + i);
      const V b = load(s.value + at.b + i);
      const V adjoint = load(s.adjoint + at.out + i);
      const V y = load(s.value + at.out + i);
      const Pair slope = F::slope(a, b, y);
      if (to_a) at.add_to_a(carry<F>(adjoint, slope.a), s.adjoint + i);
      if (to_b) at.add_to_b(carry<F>(adjoint, slope.b), s.adjoint + i);
      if constexpr (Second) {
        const V flow = load(s.curvature + at.out + i);
        const Pair bend = F::bend(a, b, y, load(s.tangent + at.a + i), load(s.tangent + at.b + i));
        if (to_a) at.add_to_a(carry<F>(flow, slope.a) + chain(adjoint, bend.a), s.curvature + i);
        if (to_b) at.add_to_b(carry<F>(flow, slope.b) + chain(adjoint, bend.b), s.curvature + i);
      }
    }
  }
};

/// Applies a rule to an elementwise instruction.
template <class Rule>
HWY_INLINE void apply(const Tape& tape, const Instruction& in, const Lanes& lanes) {
#define FLEXPLORE_UNARY(name) \
  case Op::name:              \
    return Rule::template unary<name>(tape, in, lanes);  // NOLINT(bugprone-macro-parentheses)
#define FLEXPLORE_BINARY(name) \
  case Op::name:               \
    return Rule::template binary<name>(tape, in, lanes);  // NOLINT(bugprone-macro-parentheses)
  switch (in.op) {
    FLEXPLORE_UNARY_OPERATORS(FLEXPLORE_UNARY)
    FLEXPLORE_BINARY_OPERATORS(FLEXPLORE_BINARY)
    default:
      break;
  }
  if constexpr (std::is_same_v<Rule, ValueRule>) {
    switch (in.op) {
      FLEXPLORE_FLAT_UNARY_OPERATORS(FLEXPLORE_UNARY)
      FLEXPLORE_COMPARISONS(FLEXPLORE_BINARY)
      default:
        break;
    }
  }
#undef FLEXPLORE_UNARY
#undef FLEXPLORE_BINARY
}

void values(const Tape& tape, const Lanes& lanes) {
  for (const Instruction& in : tape.program) {
    if (in.op == Op::Dense) {
      dense_forward(tape.layers[in.a], lanes, lanes.value, true);
    } else if (in.op == Op::Parameter) {
      for (std::size_t i = 0; i < lanes.count; i += kWidth) {
        store(splat(lanes.weights[in.a]), lanes.value + in.out * lanes.stride + i);
      }
    } else {
      apply<ValueRule>(tape, in, lanes);
    }
  }
}

/// Numbers that have just been stored one by one. A load of all at once would have to wait until
/// they have reached the cache.
HWY_INLINE V load_singly(const double* from, std::size_t count) {
  const V places = hn::Iota(kTag, 0);
  V all = splat(from[0]);
  HWY_UNROLL(8) for (std::size_t i = 1; i < kWidth; ++i) {
    if (i < count)
      all = hn::IfThenElse(places == splat(static_cast<double>(i)), splat(from[i]), all);
  }
  return all;
}

template <class F>
void run_block(const BlockCall* call, double* memory) {
  Lanes lanes{};
  lanes.value = memory;
  lanes.stride = 1;
  lanes.count = call->count;
  if constexpr (std::is_base_of_v<Binary, F>) {
    binary_values<F>(call->instruction, lanes);
  } else if (const Instruction& in = call->instruction; call->is_scalar) {
    const F f = with_coefficients<F>(in, lanes);
    for (std::size_t i = 0; i < call->count; i += kWidth)
      store(f.value(load_singly(memory + in.a + i, call->count - i)), memory + in.out + i);
  } else {
    unary_values<F>(call->instruction, lanes);
  }
}

BlockFunction block_of(Op op) {
#define FLEXPLORE_BLOCK(name) \
  case Op::name:              \
    return run_block<name>;  // NOLINT(bugprone-macro-parentheses)
  switch (op) {
    FLEXPLORE_UNARY_OPERATORS(FLEXPLORE_BLOCK)
    FLEXPLORE_BINARY_OPERATORS(FLEXPLORE_BLOCK)
    default:
      return nullptr;
  }
#undef FLEXPLORE_BLOCK
}

void tangents(const Tape& tape, const Lanes& lanes) {
  for (const Instruction& in : tape.moving_program) {
    if (in.op == Op::Dense) {
      dense_forward(tape.layers[in.a], lanes, lanes.tangent, false);
    } else {
      apply<TangentRule>(tape, in, lanes);
    }
  }
}

HWY_INLINE void add_to_columns(const double* row, int parameter, const Columns& columns) {
  for (std::size_t lane = 0; lane < columns.count; ++lane) {
    columns.data[lane * columns.stride + parameter] += row[lane];
  }
}

/// Gives the sum over the lanes if `gradient` is set, and otherwise each lane's own gradient.
void adjoints(const Tape& tape, const Lanes& lanes, double* gradient, const Columns& features) {
  for (const Instruction& in : tape.active_program) {
    if (in.op == Op::Dense) {
      const Layer& layer = tape.layers[in.a];
      if (gradient != nullptr) {
        dense_gradient(tape, layer, lanes, gradient);
      } else {
        dense_outer(tape, layer, lanes, lanes.adjoint, lanes.value, true, features);
      }
      dense_backward(tape, layer, lanes, lanes.adjoint);
    } else if (in.op == Op::Parameter) {
      const double* row = lanes.adjoint + in.out * lanes.stride;
      if (gradient != nullptr) gradient[in.a] += sum_lanes(row, lanes.count);
      add_to_columns(row, in.a, features);
    } else {
      apply<AdjointRule<false>>(tape, in, lanes);
    }
  }
}

void curvatures(const Tape& tape, const Lanes& lanes, const Columns& features,
                const Columns& slopes) {
  for (const Instruction& in : tape.active_program) {
    if (in.op == Op::Dense) {
      const Layer& layer = tape.layers[in.a];
      dense_outer(tape, layer, lanes, lanes.adjoint, lanes.value, true, features);
      dense_outer(tape, layer, lanes, lanes.curvature, lanes.value, true, slopes);
      dense_outer(tape, layer, lanes, lanes.adjoint, lanes.tangent, false, slopes);
      dense_backward(tape, layer, lanes, lanes.adjoint);
      dense_backward(tape, layer, lanes, lanes.curvature);
    } else if (in.op == Op::Parameter) {
      add_to_columns(lanes.adjoint + in.out * lanes.stride, in.a, features);
      add_to_columns(lanes.curvature + in.out * lanes.stride, in.a, slopes);
    } else {
      apply<AdjointRule<true>>(tape, in, lanes);
    }
  }
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(values);
HWY_EXPORT(tangents);
HWY_EXPORT(adjoints);
HWY_EXPORT(curvatures);
HWY_EXPORT(block_of);

BlockFunction block_function(Op op) { return HWY_DYNAMIC_DISPATCH(block_of)(op); }

void sweep_values(const Tape& tape, const Lanes& lanes) {
  HWY_DYNAMIC_DISPATCH(values)(tape, lanes);
}
void sweep_tangents(const Tape& tape, const Lanes& lanes) {
  HWY_DYNAMIC_DISPATCH(tangents)(tape, lanes);
}
void sweep_gradient(const Tape& tape, const Lanes& lanes, double* gradient) {
  HWY_DYNAMIC_DISPATCH(adjoints)(tape, lanes, gradient, {});
}
void sweep_features(const Tape& tape, const Lanes& lanes, const Columns& features) {
  HWY_DYNAMIC_DISPATCH(adjoints)(tape, lanes, nullptr, features);
}
void sweep_feature_slopes(const Tape& tape, const Lanes& lanes, const Columns& features,
                          const Columns& slopes) {
  HWY_DYNAMIC_DISPATCH(curvatures)(tape, lanes, features, slopes);
}

}  // namespace flexplore::detail
#endif
