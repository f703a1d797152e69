// The kernels of a dense layer. Highway includes this once for each target.
#if defined(FLEXPLORE_DENSE_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef FLEXPLORE_DENSE_INL
#undef FLEXPLORE_DENSE_INL
#else
#define FLEXPLORE_DENSE_INL
#endif

#include <algorithm>

#include "compiled/tape.hpp"
#include "support/vectors-inl.hpp"

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

/// Calls tile.run<Rows, Vectors>(row, lane) over rows x lanes, in tiles that fill the registers.
template <int Rows, class Tile>
HWY_INLINE void tile_lanes(const Tile& tile, int row, std::size_t lanes) {
  constexpr int kMost = kWidth == 8 ? 4 : 2;
  std::size_t lane = 0;
  for (; lane + (kMost - 1) * kWidth < lanes; lane += kMost * kWidth) {
    tile.template run<Rows, kMost>(row, lane);
  }
  for (; lane < lanes; lane += kWidth) tile.template run<Rows, 1>(row, lane);
}
template <class Tile>
HWY_INLINE void tile_rows(const Tile& tile, int rows, std::size_t lanes) {
  int row = 0;
  for (; row + 4 <= rows; row += 4) tile_lanes<4>(tile, row, lanes);
  for (; row + 2 <= rows; row += 2) tile_lanes<2>(tile, row, lanes);
  if (row < rows) tile_lanes<1>(tile, row, lanes);
}

/// outputs = W inputs + bias, in one plane.
struct ForwardTile {
  const Layer& layer;
  const double* weights;
  const double* bias;  ///< or null
  double* plane;
  std::size_t stride;

  template <int Rows, int Vectors>
  HWY_INLINE void run(int row, std::size_t lane) const {
    V sums[Rows][Vectors];
    HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) {
      HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) sums[r][v] = splat(bias ? bias[row + r] : 0);
    }
    const int* inputs = layer.inputs.data();
    multiply_tile(
        weights + row * layer.output_stride, layer.output_stride, layer.input_stride,
        static_cast<int>(layer.inputs.size()),
        [&](int i) HWY_ATTR { return plane + inputs[i] * stride + lane; }, sums);
    double* out = plane + (layer.first_output + row) * stride + lane;
    const std::size_t step = stride;
    HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) {
      HWY_UNROLL(4)
      for (int v = 0; v < Vectors; ++v) store(sums[r][v], out + r * step + v * kWidth);
    }
  }
};

/// inputs += W' outputs, in one plane, for the inputs that have adjoints.
struct BackwardTile {
  const Layer& layer;
  const double* weights;
  int first_active;
  double* plane;
  std::size_t stride;

  template <int Rows, int Vectors>
  HWY_INLINE void run(int row, std::size_t lane) const {
    const int* inputs = layer.inputs.data() + row;
    if (*std::max_element(inputs, inputs + Rows) < first_active) return;
    V sums[Rows][Vectors];
    HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) {
      HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) sums[r][v] = splat(0);
    }
    const double* outputs = plane + layer.first_output * stride + lane;
    multiply_tile(
        weights + row * layer.input_stride, layer.input_stride, layer.output_stride, layer.outputs,
        [&](int o) HWY_ATTR { return outputs + o * stride; }, sums);
    HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) {
      if (inputs[r] < first_active) continue;
      double* out = plane + inputs[r] * stride + lane;
      HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) {
        store(load(out + v * kWidth) + sums[r][v], out + v * kWidth);
      }
    }
  }
};

HWY_NOINLINE void dense_forward(const Layer& layer, const Lanes& lanes, double* plane, bool bias) {
  const ForwardTile tile{layer, lanes.weights + layer.weights,
                         bias && layer.bias >= 0 ? lanes.weights + layer.bias : nullptr, plane,
                         lanes.stride};
  tile_rows(tile, layer.outputs, lanes.count);
}

HWY_NOINLINE void dense_backward(const Tape& tape, const Layer& layer, const Lanes& lanes,
                                 double* plane) {
  if (!tape.is_active(*std::max_element(layer.inputs.begin(), layer.inputs.end()))) return;
  const BackwardTile tile{layer, lanes.weights + layer.weights, tape.first_active, plane,
                          lanes.stride};
  tile_rows(tile, static_cast<int>(layer.inputs.size()), lanes.count);
}

/// Adds the gradient of the weights of `Rows` outputs, summed over the lanes.
template <int Rows>
HWY_INLINE void sum_weight_gradient(const Layer& layer, const Lanes& lanes, int row,
                                    double* gradient) {
  const int inputs = static_cast<int>(layer.inputs.size());
  const std::size_t stride = lanes.stride;
  const double* adjoint = lanes.adjoint + (layer.first_output + row) * stride;
  for (int first = 0; first < inputs; first += 4) {
    const double* x[4];
    V sums[Rows][4];
    HWY_UNROLL(4) for (int i = 0; i < 4; ++i) {
      x[i] = lanes.value + layer.inputs[std::min(first + i, inputs - 1)] * stride;
      HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) sums[r][i] = splat(0);
    }
    for (std::size_t lane = 0; lane < lanes.count; lane += kWidth) {
      V a[Rows];
      HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) a[r] = load(adjoint + r * stride + lane);
      HWY_UNROLL(4) for (int i = 0; i < 4; ++i) {
        const V value = load(x[i] + lane);
        HWY_UNROLL(4)
        for (int r = 0; r < Rows; ++r) sums[r][i] = hn::MulAdd(a[r], value, sums[r][i]);
      }
    }
    HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) {
      double four[4];
      totals(sums[r][0], sums[r][1], sums[r][2], sums[r][3], four);
      double* out = gradient + (row + r) * layer.output_stride + first * layer.input_stride;
      for (int i = 0; i < std::min(4, inputs - first); ++i) out[i * layer.input_stride] += four[i];
    }
  }
}

HWY_INLINE double sum_lanes(const double* row, std::size_t count) {
  V sum = splat(0);
  for (std::size_t lane = 0; lane < count; lane += kWidth) sum = sum + load(row + lane);
  return total(sum);
}

/// Adds the gradient of a layer's weights and bias, summed over the lanes.
HWY_NOINLINE void dense_gradient(const Tape& tape, const Layer& layer, const Lanes& lanes,
                                 double* gradient) {
  if (layer.weights < tape.parameters) {
    double* out = gradient + layer.weights;
    int row = 0;
    if constexpr (kWidth == 8) {
      for (; row + 4 <= layer.outputs; row += 4) sum_weight_gradient<4>(layer, lanes, row, out);
    }
    for (; row + 2 <= layer.outputs; row += 2) sum_weight_gradient<2>(layer, lanes, row, out);
    if (row < layer.outputs) sum_weight_gradient<1>(layer, lanes, row, out);
  }
  if (layer.bias < 0 || layer.bias >= tape.parameters) return;
  for (int o = 0; o < layer.outputs; ++o) {
    gradient[layer.bias + o] +=
        sum_lanes(lanes.adjoint + (layer.first_output + o) * lanes.stride, lanes.count);
  }
}

/// Up to this many weights, gathering a lane into vectors takes longer than its products.
constexpr int kSmallLayer = 32;

/// dense_outer for such a layer, one weight at a time.
HWY_INLINE void small_outer(const Layer& layer, std::size_t stride, const double* output_plane,
                            const double* input_plane, bool bias, const Columns columns) {
  const int inputs = static_cast<int>(layer.inputs.size());
  for (int o = 0; o < layer.outputs; ++o) {
    const double* y = output_plane + (layer.first_output + o) * stride;
    for (std::size_t lane = 0; lane < columns.count; ++lane) {
      const double factor = y[lane];
      if (factor == 0) continue;
      double* column = columns.data + lane * columns.stride;
      if (bias) column[layer.bias + o] += factor;
      double* out = column + layer.weights + o * layer.output_stride;
      for (int i = 0; i < inputs; ++i, out += layer.input_stride) {
        *out += factor * input_plane[layer.inputs[i] * stride + lane];
      }
    }
  }
}

/// Adds to each lane's column the outer product of the layer's outputs in one plane and its inputs
/// in another, and those outputs as the gradient of the bias if `bias` is set.
HWY_NOINLINE void dense_outer(const Tape& tape, const Layer& layer, const Lanes& lanes,
                              const double* output_plane, const double* input_plane, bool bias,
                              const Columns& columns) {
  const int inputs = static_cast<int>(layer.inputs.size());
  const int outputs = layer.outputs;
  const std::ptrdiff_t output_stride = layer.output_stride;
  const std::ptrdiff_t input_stride = layer.input_stride;
  const std::size_t stride = lanes.stride;
  const bool weights = layer.weights < tape.parameters;
  bias = bias && layer.bias >= 0 && layer.bias < tape.parameters;
  if (weights && inputs * outputs <= kSmallLayer) {
    small_outer(layer, stride, output_plane, input_plane, bias, columns);
    return;
  }
  double* x = lanes.scratch;
  double* y = lanes.scratch + tape.widest_layer;
  for (std::size_t lane = 0; lane < columns.count; ++lane) {
    double* column = columns.data + lane * columns.stride;
    for (int i = 0; i < inputs; ++i) x[i] = input_plane[layer.inputs[i] * stride + lane];
    for (int o = 0; o < outputs; ++o) y[o] = output_plane[(layer.first_output + o) * stride + lane];
    if (bias) {
      for (int o = 0; o < outputs; ++o) column[layer.bias + o] += y[o];
    }
    if (!weights) continue;
    double* out = column + layer.weights;
    if (input_stride == 1) {
      for (int o = 0; o < outputs; ++o) {
        if (y[o] != 0) add_scaled(y[o], x, out + o * output_stride, inputs);
      }
    } else if (output_stride == 1) {
      for (int i = 0; i < inputs; ++i) add_scaled(x[i], y, out + i * input_stride, outputs);
    } else {
      for (int o = 0; o < outputs; ++o) {
        for (int i = 0; i < inputs; ++i) out[o * output_stride + i * input_stride] += y[o] * x[i];
      }
    }
  }
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
