#pragma once

#include <vector>

#include "competitors/network.hpp"

namespace flexplore::competitors {

/// Gaussians with independent rows, one for each column.
struct Gaussians {
  Eigen::ArrayXXf mean, variance;
};

/// For each column, the quadratic Renyi entropy of the members' mixture, minus their mean entropy.
Eigen::ArrayXf jensen_renyi(const std::vector<Gaussians>& members);

/// Networks with one hidden layer that each predict a Gaussian.
class Ensemble {
 public:
  Ensemble(int inputs, int outputs, Generator generator);

  /// Goes on training each member by maximum likelihood, on minibatches of its own.
  void train(const Network::Batch& points, const Network::Batch& targets);
  std::vector<Gaussians> predict(const Network::Batch& points);
  /// The members' mean prediction as one wide network. Biases are the last columns.
  void merge(Network::Batch& inner, Network::Batch& outer) const;

 private:
  Generator generator_;
  std::vector<Network> members_;
  int outputs_;
};

}  // namespace flexplore::competitors
