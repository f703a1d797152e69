#include "competitors/network.hpp"

#include <cmath>

namespace flexplore::competitors {

Network::Network(const std::vector<int>& sizes, Hidden hidden, Generator& generator)
    : values_(sizes.size()), hidden_(hidden) {
  for (std::size_t i = 1; i < sizes.size(); ++i) {
    const double bound = 1 / std::sqrt(sizes[i - 1]);
    const Batch zero = Batch::Zero(sizes[i], sizes[i - 1] + 1);
    layers_.push_back({zero, zero, zero});
    for (float& weight : layers_.back().weights.reshaped()) {
      weight = static_cast<float>(generator.uniform(-bound, bound));
    }
  }
}

const Network::Batch& Network::forward(const Batch& input) {
  values_[0] = input;
  for (std::size_t i = 0; i < layers_.size(); ++i) {
    const Batch& weights = layers_[i].weights;
    Batch& output = values_[i + 1];
    output.noalias() = weights.leftCols(weights.cols() - 1) * values_[i];
    output.colwise() += weights.col(weights.cols() - 1);
    if (i + 1 == layers_.size()) break;
    if (hidden_ == Hidden::tanh) {
      output = output.array().tanh();
    } else {
      output = output.cwiseMax(0);
    }
  }
  return values_.back();
}

void Network::back_through(std::size_t layer, Batch& gradient) const {
  const Batch& input = values_[layer];
  gradient = layers_[layer].weights.leftCols(input.rows()).transpose() * gradient;
  if (layer == 0) return;
  if (hidden_ == Hidden::tanh) {
    gradient.array() *= 1 - input.array().square();
  } else {
    gradient.array() *= (input.array() * 1e30F).min(1);  // 0 or 1, without a branch
  }
}

Network::Batch Network::input_gradient(Batch gradient) const {
  for (std::size_t i = layers_.size(); i-- > 0;) back_through(i, gradient);
  return gradient;
}

void Network::descend(Batch gradient, float rate, float decay) {
  ++steps_;
  const auto step = static_cast<float>(rate * std::sqrt(1 - std::pow(0.999, steps_)) /
                                       (1 - std::pow(0.9, steps_)));
  for (std::size_t i = layers_.size(); i-- > 0;) {
    auto& [weights, mean, square] = layers_[i];
    Batch slope(weights.rows(), weights.cols());
    slope.leftCols(slope.cols() - 1).noalias() = gradient * values_[i].transpose();
    slope.rightCols(1) = gradient.rowwise().sum();
    if (i > 0) back_through(i, gradient);
    // Keeps the moments of dead units from decaying into subnormal numbers, which are slow.
    slope.array() += 1e-15F;
    mean = 0.9F * mean + 0.1F * slope;
    square = 0.999F * square + 0.001F * slope.cwiseAbs2();
    weights.array() -=
        rate * decay * weights.array() + step * mean.array() / (square.array().sqrt() + 1e-8F);
  }
}

void Network::approach(const Network& other, float share) {
  for (std::size_t i = 0; i < layers_.size(); ++i) {
    layers_[i].weights += share * (other.layers_[i].weights - layers_[i].weights);
  }
}

}  // namespace flexplore::competitors
