// The loops over all entries of a layer. Most are plain, and the compiler vectorises them for each
// processor.

// clang-format off
#include "support/simd.hpp"
#include "estimate/layers/layer_kernels.hpp"

#include <array>
#include <cmath>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "estimate/layers/layer_kernels.cpp"
#include <hwy/foreach_target.h>

#include "support/vectors-inl.hpp"
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

using Narrow = hn::Rebind<float, Tag>;

HWY_INLINE V widened(const float* from) { return hn::PromoteTo(kTag, hn::LoadU(Narrow(), from)); }

/// to = bounded(gain (from - centre)) in each lane.
HWY_INLINE void narrow_lanes(const double* from, double centre, double gain, std::size_t count,
                             float* to) {
  for (std::size_t i = 0; i < count; i += kWidth) {
    const V x = splat(gain) * (load(from + i) - splat(centre));
    const V known = hn::IfThenElseZero(x == x, x);
    const V within = hn::Min(hn::Max(known, splat(-kLargestStandard)), splat(kLargestStandard));
    hn::StoreU(hn::DemoteTo(Narrow(), within), Narrow(), to + i);
  }
}

/// The weights of one output in theta, times the centres. Only features have centres.
HWY_INLINE double centred_sum(const DenseLayer& dense, const double* weights) {
  double sum = 0;
  for (const int i : dense.features)
    sum += weights[i * dense.layer.input_stride] * dense.centres[i];
  return sum;
}

void layer_to_standard(const DenseLayer& dense, const double* theta, Floats& weights) {
  const int inputs = dense.inputs(), stride = dense.layer.input_stride;
  const double* const gains = dense.gains.data();
  for (int o = 0; o < dense.outputs(); ++o) {
    const double* const from = theta + dense.weight(o, 0);
    const double scale = 1 / dense.sizes[o];
    float* const to = weights.row(o);
    std::fill_n(to + padded(inputs + 1) - 8, 8, 0);
    if (dense.features.empty() && stride == 1) {
      for (int i = 0; i < inputs; ++i) to[i] = static_cast<float>(scale * from[i]);
    } else {
      for (int i = 0; i < inputs; ++i)
        to[i] = static_cast<float>(scale * from[i * stride] / gains[i]);
    }
    if (dense.has_bias())
      to[inputs] = static_cast<float>(scale * (theta[dense.biases[o]] + centred_sum(dense, from)));
  }
}

void layer_add_raw(const DenseLayer& dense, const Floats& weights, double* theta) {
  const int inputs = dense.inputs(), stride = dense.layer.input_stride;
  const double* const gains = dense.gains.data();
  for (int o = 0; o < dense.outputs(); ++o) {
    const float* const from = weights.row(o);
    const double size = dense.sizes[o];
    double* const to = theta + dense.weight(o, 0);
    if (stride == 1) {
      for (int i = 0; i < inputs; ++i) to[i] += size * gains[i] * from[i];
    } else {
      for (int i = 0; i < inputs; ++i) to[i * stride] += size * gains[i] * from[i];
    }
    if (!dense.has_bias()) continue;
    double bias = from[inputs];
    for (const int i : dense.features) bias -= gains[i] * from[i] * dense.centres[i];
    theta[dense.biases[o]] += size * bias;
  }
}

void layer_take_inputs(const DenseLayer& dense, const Layer& slots, const Lanes& given,
                       Floats& inputs) {
  const Lanes lanes = given;
  for (int i = 0; i < dense.inputs(); ++i) {
    narrow_lanes(lanes.value + slots.inputs[i] * lanes.stride, dense.centres[i], dense.gains[i],
                 lanes.count, inputs.row(i));
  }
  std::fill_n(inputs.row(dense.inputs()), lanes.count, dense.has_bias() ? 1 : 0);
}

void layer_give_outputs(const DenseLayer& dense, const Layer& slots, const Floats& outputs,
                        const Lanes& given) {
  const Lanes lanes = given;
  const bool has_fixed_bias = slots.bias >= 0 && !dense.has_bias();
  for (int o = 0; o < dense.outputs(); ++o) {
    const V size = splat(dense.sizes[o]);
    const V bias = splat(has_fixed_bias ? lanes.weights[slots.bias + o] : 0);
    const float* const from = outputs.row(o);
    double* const to = lanes.value + (slots.first_output + o) * lanes.stride;
    for (std::size_t i = 0; i < lanes.count; i += kWidth)
      store(hn::MulAdd(size, widened(from + i), bias), to + i);
  }
}

void layer_take_adjoints(const DenseLayer& dense, const Layer& slots, const Lanes& given,
                         Floats& adjoints) {
  const Lanes lanes = given;
  for (int o = 0; o < dense.outputs(); ++o) {
    narrow_lanes(lanes.adjoint + (slots.first_output + o) * lanes.stride, 0, dense.sizes[o],
                 lanes.count, adjoints.row(o));
  }
}

void layer_give_adjoints(const DenseLayer& dense, const Layer& slots, int first_active,
                         const Floats& adjoints, const Lanes& given) {
  const Lanes lanes = given;
  for (int j = 0; j < dense.inputs(); ++j) {
    if (slots.inputs[j] < first_active) continue;
    const V gain = splat(dense.gains[j]);
    const float* const from = adjoints.row(j);
    double* const to = lanes.adjoint + slots.inputs[j] * lanes.stride;
    for (std::size_t i = 0; i < lanes.count; i += kWidth)
      store(hn::MulAdd(gain, widened(from + i), load(to + i)), to + i);
  }
}

/// A convergent of Lambert's continued fraction, which is within 2e-6 of tanh until it meets one.
void layer_pass_forward(const DenseLayer& next, const Floats& outputs, Floats& inputs) {
  constexpr std::array kAbove{1.0F, 2145.0F, 675675.0F, 64324260.0F, 1964187225.0F, 13749310575.0F};
  constexpr std::array kBelow{66.0F,        45045.0F,      7567560.0F,
                              413513100.0F, 6547290750.0F, 13749310575.0F};
  const hn::CappedTag<float, 8> tag;
  const auto one = hn::Set(tag, 1), far = hn::Set(tag, 9);
  const auto count = static_cast<std::size_t>(inputs.columns());
  for (int o = 0; o < next.inputs(); ++o) {
    const float* const from = outputs.row(o);
    float* const to = inputs.row(o);
    for (std::size_t i = 0; i < count; i += hn::Lanes(tag)) {
      const auto x = hn::LoadU(tag, from + i);
      const auto size = hn::IfThenElse(hn::Abs(x) < far, hn::Abs(x), far), square = size * size;
      auto above = hn::Set(tag, kAbove[0]), below = hn::Set(tag, kBelow[0]);
      HWY_UNROLL(5) for (std::size_t k = 1; k < kAbove.size(); ++k) {
        above = hn::MulAdd(above, square, hn::Set(tag, kAbove[k]));
        below = hn::MulAdd(below, square, hn::Set(tag, kBelow[k]));
      }
      hn::StoreU(hn::CopySignToAbs(hn::Min(size * above / below, one), x), tag, to + i);
    }
  }
  std::fill_n(inputs.row(next.inputs()), count, next.has_bias() ? 1 : 0);
}

void layer_pass_back(const Floats& pulled, const Floats& inputs, Floats& adjoints) {
  const hn::CappedTag<float, 8> tag;
  const auto one = hn::Set(tag, 1), largest = hn::Set(tag, static_cast<float>(kLargestStandard));
  const auto count = static_cast<std::size_t>(adjoints.columns());
  for (int o = 0; o < adjoints.rows(); ++o) {
    const float *const from = pulled.row(o), *const values = inputs.row(o);
    float* const to = adjoints.row(o);
    for (std::size_t i = 0; i < count; i += hn::Lanes(tag)) {
      const auto y = hn::LoadU(tag, values + i);
      const auto adjoint = hn::LoadU(tag, from + i) * hn::NegMulAdd(y, y, one);
      hn::StoreU(hn::IfThenElseZero(hn::Abs(adjoint) < largest, adjoint), tag, to + i);
    }
  }
}

void layer_take_moments(kernel::Shares shares, Floats& gradient, Floats& mean, Floats& square) {
  const hn::CappedTag<float, 8> tag;
  const auto one = hn::Set(tag, 1), tiny = hn::Set(tag, 1e-30F);
  float *const gs = gradient.row(0), *const ms = mean.row(0), *const vs = square.row(0);
  const auto end = static_cast<std::size_t>(padded(gradient.columns()));
  for (std::ptrdiff_t first = 0; first < gradient.rows() * mean.stride(); first += mean.stride()) {
    for (std::size_t i = first; i < first + end; i += hn::Lanes(tag)) {
      const auto g = hn::LoadU(tag, gs + i);
      auto m = hn::LoadU(tag, ms + i), v = hn::LoadU(tag, vs + i);
      m = hn::MulAdd(hn::Set(tag, shares.mean), g - m, m);
      v = hn::MulAdd(hn::Set(tag, shares.square), hn::MulSub(g, g, v), v);
      hn::StoreU(m, tag, ms + i);
      hn::StoreU(v, tag, vs + i);
      const auto ratio = m / hn::Sqrt(hn::Max(v, tiny));
      hn::StoreU(hn::Min(hn::Max(ratio, hn::Neg(one)), one), tag, gs + i);
    }
  }
}

void layer_descend(kernel::Descent descent, const Floats& step, Floats& weights, Floats& average) {
  const float kept = 1 - descent.decay;
  const int end = padded(step.columns());
  for (int o = 0; o < step.rows(); ++o) {
    const float* HWY_RESTRICT const steps = step.row(o);
    float* HWY_RESTRICT const values = weights.row(o);
    float* HWY_RESTRICT const means = average.row(o);
    for (int i = 0; i < end; ++i) {
      values[i] = kept * values[i] - descent.rate * steps[i];
      means[i] += descent.averaging * (values[i] - means[i]);
    }
  }
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(layer_to_standard);
HWY_EXPORT(layer_add_raw);
HWY_EXPORT(layer_take_inputs);
HWY_EXPORT(layer_give_outputs);
HWY_EXPORT(layer_take_adjoints);
HWY_EXPORT(layer_give_adjoints);
HWY_EXPORT(layer_pass_forward);
HWY_EXPORT(layer_pass_back);
HWY_EXPORT(layer_take_moments);
HWY_EXPORT(layer_descend);

void kernel::to_standard(const DenseLayer& dense, const double* theta, Floats& weights) {
  HWY_DYNAMIC_DISPATCH(layer_to_standard)(dense, theta, weights);
}
void kernel::add_raw(const DenseLayer& dense, const Floats& weights, double* theta) {
  HWY_DYNAMIC_DISPATCH(layer_add_raw)(dense, weights, theta);
}
void kernel::take_inputs(const DenseLayer& dense, const Layer& slots, const Lanes& lanes,
                         Floats& inputs) {
  HWY_DYNAMIC_DISPATCH(layer_take_inputs)(dense, slots, lanes, inputs);
}
void kernel::give_outputs(const DenseLayer& dense, const Layer& slots, const Floats& outputs,
                          const Lanes& lanes) {
  HWY_DYNAMIC_DISPATCH(layer_give_outputs)(dense, slots, outputs, lanes);
}
void kernel::take_adjoints(const DenseLayer& dense, const Layer& slots, const Lanes& lanes,
                           Floats& adjoints) {
  HWY_DYNAMIC_DISPATCH(layer_take_adjoints)(dense, slots, lanes, adjoints);
}
void kernel::give_adjoints(const DenseLayer& dense, const Layer& slots, int first_active,
                           const Floats& adjoints, const Lanes& lanes) {
  HWY_DYNAMIC_DISPATCH(layer_give_adjoints)(dense, slots, first_active, adjoints, lanes);
}
void kernel::pass_forward(const DenseLayer& next, const Floats& outputs, Floats& inputs) {
  HWY_DYNAMIC_DISPATCH(layer_pass_forward)(next, outputs, inputs);
}
void kernel::pass_back(const Floats& pulled, const Floats& inputs, Floats& adjoints) {
  HWY_DYNAMIC_DISPATCH(layer_pass_back)(pulled, inputs, adjoints);
}
void kernel::take_moments(Shares shares, Floats& gradient, Floats& mean, Floats& square) {
  HWY_DYNAMIC_DISPATCH(layer_take_moments)(shares, gradient, mean, square);
}
void kernel::descend(Descent descent, const Floats& step, Floats& weights, Floats& average) {
  HWY_DYNAMIC_DISPATCH(layer_descend)(descent, step, weights, average);
}

}  // namespace flexplore::detail
#endif
