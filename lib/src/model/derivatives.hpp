#pragma once

#include <memory>
#include <string>

#include "model/sparsity.hpp"

namespace flexplore::detail {

class Graph;

/// An engine. The methods are Model's, with the sizes already checked.
class Derivatives {
 public:
  virtual ~Derivatives() = default;

  /// Called after the module has been given the same values.
  virtual void set_parameters(VectorIn theta) = 0;

  virtual void predict(MatrixIn points, MatrixOut rates) = 0;
  virtual double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient) = 0;
  virtual void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) = 0;
  virtual void features(MatrixIn points, MatrixOut features) = 0;
  virtual void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) = 0;
};

std::unique_ptr<Derivatives> make_compiled_engine(const Graph& graph, const Sparsity& sparsity);

}  // namespace flexplore::detail
