#pragma once

#include <memory>
#include <string>

#include "compiled/sparsity.hpp"
#include "flexplore/types.hpp"

namespace flexplore::detail {

class Graph;
struct Rounding;

/// f at N points side by side, kept so that it can be differentiated there. An integrator has one
/// for each of its stages. Every argument has a row for each point, except the gradients in theta,
/// which have a column.
class Pass {
 public:
  virtual ~Pass() = default;

  /// The largest N.
  [[nodiscard]] virtual int capacity() const = 0;
  /// rates = f at the points, with the engine's current parameters.
  virtual void evaluate(MatrixIn points, MatrixOut rates) = 0;
  /// slopes = df/dz times each point's direction.
  virtual void push(MatrixIn directions, MatrixOut slopes) = 0;
  /// With s = seed'f at each point: pulled = ds/dz, as far as it has columns, and ds/dtheta is
  /// added to `gradients`. If that has one column, it gets the sum.
  virtual void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) = 0;

  /// A result of pull, and its derivative.
  struct Pair {
    MatrixOut value, slope;
  };
  /// After push: as pull, and how its results change as the points move along their directions and
  /// the seeds along `seed_slopes`. It never sums, and `gradients.value` may leave out the
  /// last points.
  virtual void pull_slopes(MatrixIn seeds, MatrixIn seed_slopes, Pair pulled, Pair gradients) = 0;
};

/// f, or f with all its first derivatives, at any number of points. A point is a row. It follows
/// the parameters of its engine.
class Linearizer {
 public:
  virtual ~Linearizer() = default;

  virtual void evaluate(MatrixIn points, MatrixOut rates) = 0;
  /// Column i d + k of `slopes` is the gradient of output k at point i: in theta, and then in z.
  /// An entry that is always zero may be left as it was.
  virtual void linearize(MatrixIn points, MatrixOut rates, MatrixOut slopes) = 0;
};

/// An engine. The methods are Model's, with the sizes already checked.
class Derivatives {
 public:
  virtual ~Derivatives() = default;

  /// Called after the module has been given the same values.
  virtual void set_parameters(VectorIn theta) = 0;

  virtual void predict(MatrixIn points, MatrixOut rates) = 0;
  /// Each output's error is multiplied by its weight.
  virtual double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient,
                               VectorIn weights) = 0;
  virtual void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) = 0;
  virtual void features(MatrixIn points, MatrixOut features) = 0;
  virtual void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) = 0;

  /// The engine must outlive it.
  virtual std::unique_ptr<Pass> make_pass() = 0;
  /// One that is faster than a pass, or null. The engine must outlive it.
  virtual std::unique_ptr<Linearizer> make_linearizer() { return nullptr; }
  /// The same function, for another thread. Only the compiled engine has one.
  virtual std::unique_ptr<Derivatives> make_twin() { return nullptr; }
};

/// Its linearizer has no slopes in the last `settings` inputs.
std::unique_ptr<Derivatives> make_compiled_engine(const Graph& graph, const Sparsity& sparsity,
                                                  int settings = 0);
/// The same with rounding errors put in on purpose. It is for a few points, and makes no passes.
std::unique_ptr<Derivatives> make_rounding_engine(const Graph& graph, const Sparsity& sparsity,
                                                  const Rounding& rounding);

}  // namespace flexplore::detail
