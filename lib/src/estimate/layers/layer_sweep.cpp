#include "estimate/layers/layer_sweep.hpp"

#include <algorithm>

#include "estimate/layers/layer_kernels.hpp"

namespace flexplore::detail {

LayerSweep::LayerSweep(const Layering& layering, int capacity)
    : layering_(layering),
      end_(layering.graph),
      parameters_(end_.parameters + layering.graph.fixed_weights().size()),
      space_(end_, padded(capacity), false, parameters_.data()),
      product_(end_.widest_layer + 1, capacity),
      gradient_(Vector::Zero(end_.parameters)) {
  std::ranges::copy(layering.graph.fixed_weights(), parameters_.begin() + end_.parameters);
  for (const DenseLayer& dense : layering.layers) {
    const auto is_layer = [&](const Tape::Instruction& in) {
      return in.op == Op::Dense && end_.layers[in.a].weights == dense.layer.weights;
    };
    // The reverse program runs from the end, so the two are cut on opposite sides.
    const auto forward = std::ranges::find_if(end_.program, is_layer);
    const auto reverse = std::ranges::find_if(end_.active_program, is_layer);
    Stage stage{end_, end_.layers[forward->a], dense.matrix(), Floats(dense.inputs() + 1, capacity),
                Floats(dense.outputs(), capacity)};
    stage.before.program.assign(end_.program.begin(), forward);
    stage.before.active_program.assign(reverse + 1, end_.active_program.end());
    end_.program.erase(end_.program.begin(), forward + 1);
    end_.active_program.erase(reverse, end_.active_program.end());
    if (dense.follows_tanh) {
      const auto is_unit = [&](const Tape::Instruction& in) {
        return std::ranges::count(stage.slots.inputs, in.out) > 0;
      };
      std::erase_if(stage.before.program, is_unit);
      std::erase_if(stage.before.active_program, is_unit);
    }
    stages_.push_back(std::move(stage));
  }
}

/// A bias that the tape adds by itself stays zero there, as W has it.
void LayerSweep::load(VectorIn theta) {
  for (const int i : layering_.others) parameters_[i] = theta[i];
  for (std::size_t l = 0; l < stages_.size(); ++l)
    layering_.layers[l].to_standard(theta.data(), stages_[l].weights);
}

void LayerSweep::forward(MatrixIn points, const DelayLine& delay_line) {
  Lanes& lanes = space_.lanes;
  count_ = points.rows();
  lanes.count = padded(count_);
  const auto d = static_cast<int>(end_.outputs.size()), m = layering_.graph.input_count() - d;
  const int late = delay_line.column_of(delay_line.lag(), d, m) - d;
  const double early = delay_line.early_share();
  for (const auto& [slot, index] : end_.inputs) {
    double* const row = space_.row(lanes.value, slot);
    Eigen::Map<Vector> values(row, count_);
    values = points.col(index < d ? index : late + index);
    if (index >= d && early > 0) values += early * (points.col(late + m + index) - values);
    std::fill(row + count_, row + lanes.count, row[0]);
  }
  for (std::size_t l = 0; l < stages_.size(); ++l) {
    Stage& stage = stages_[l];
    const DenseLayer& dense = layering_.layers[l];
    sweep_values(stage.before, lanes);
    stage.inputs.reshape(dense.inputs() + 1, static_cast<int>(lanes.count));
    if (dense.follows_tanh) {
      kernel::pass_forward(dense, product_, stage.inputs);
    } else {
      kernel::take_inputs(dense, stage.slots, lanes, stage.inputs);
    }
    multiply(stage.weights.view(), stage.inputs, product_);
    if (!feeds_tanh(l)) kernel::give_outputs(dense, stage.slots, product_, lanes);
  }
  sweep_values(end_, lanes);
}

Eigen::Map<const Vector> LayerSweep::rates(int state) const {
  return {space_.row(space_.lanes.value, end_.outputs[state]), count_};
}

void LayerSweep::backward(MatrixIn seeds) {
  const Lanes& lanes = space_.lanes;
  space_.clear(end_, lanes.adjoint);
  for (const int i : layering_.others) gradient_[i] = 0;
  for (Eigen::Index k = 0; k < seeds.cols(); ++k) {
    if (!end_.is_active(end_.outputs[k])) continue;
    Eigen::Map<Vector>(space_.row(lanes.adjoint, end_.outputs[k]), count_) += seeds.col(k);
  }
  sweep_gradient(end_, lanes, gradient_.data());
  for (std::size_t l = stages_.size(); l-- > 0;) {
    Stage& stage = stages_[l];
    const DenseLayer& dense = layering_.layers[l];
    stage.adjoints.reshape(dense.outputs(), static_cast<int>(lanes.count));
    if (feeds_tanh(l)) {
      kernel::pass_back(product_, stages_[l + 1].inputs, stage.adjoints);
    } else {
      kernel::take_adjoints(dense, stage.slots, lanes, stage.adjoints);
    }
    if (end_.is_active(std::ranges::max(stage.slots.inputs))) {
      Floats::View weights = stage.weights.transposed();
      weights.rows = dense.inputs();
      multiply(weights, stage.adjoints, product_);
      if (!dense.follows_tanh)
        kernel::give_adjoints(dense, stage.slots, end_.first_active, product_, lanes);
    }
    sweep_gradient(stage.before, lanes, gradient_.data());
  }
}

double LayerSweep::raw_input(int layer, int input) const {
  return *space_.row(space_.lanes.value, stages_[layer].slots.inputs[input]);
}

double LayerSweep::raw_adjoint(int layer, int output) const {
  const double* row = space_.row(space_.lanes.adjoint, stages_[layer].slots.first_output + output);
  return Eigen::Map<const Vector>(row, count_).norm() / std::sqrt(count_);
}

}  // namespace flexplore::detail
