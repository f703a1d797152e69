#pragma once

// What a policy or a learner of your own needs. Pass one as Options::policy or Options::learner.
// Derive from Policy and Learner only: the library implements the other classes, and may add to
// them.

#include <cstdint>

#include "flexplore/generator.hpp"
#include "flexplore/model.hpp"
#include "flexplore/types.hpp"

namespace flexplore {

/// The Gram matrix M, the sum of V'V over past transitions. Features are as Model::features
/// gives them.
class Information {
 public:
  virtual ~Information() = default;

  /// What these features would add: half the increase of log det M. Beyond 32 columns, groups of
  /// 32 are counted apart, which gives an upper bound. So are the points, in the layers of a
  /// network above Options::exact_limit.
  virtual double gain(MatrixIn features) = 0;
  /// Maps each column v to w, with dimension() rows, such that v' M^-1 v = w'w.
  virtual void whiten(MatrixIn features, MatrixOut whitened) = 0;
  [[nodiscard]] virtual int dimension() const = 0;
};

/// The inputs that are allowed at this step: within gamma, the bounds and the rate.
class InputSet {
 public:
  virtual ~InputSet() = default;

  /// Moves u to the nearest allowed input.
  virtual void project(VectorOut u) const = 0;
  /// Finds the allowed u that maximises u'Qu - 2b'u, for Q symmetric and positive semidefinite.
  virtual void maximize(MatrixIn q, VectorIn b, VectorOut u) = 0;
};

/// Writes a checkpoint or reads one, so that one function describes both. Reading throws BadInput
/// for a value that is not finite, out of range, or of another size.
class Archive {
 public:
  virtual ~Archive() = default;

  /// The values must have their size before they are read.
  virtual void numbers(MatrixOut values) = 0;
  virtual void number(double& value) = 0;
  virtual void integer(int& value, int lowest, int highest) = 0;
  /// The format version of the checkpoint. A field that a later version added is listed only from
  /// that version on.
  [[nodiscard]] virtual int version() const { return 1; }
};

/// The explorer's parts, valid during one call.
struct Context {
  Model& model;
  Information& information;
  InputSet& inputs;
  Generator& generator;  ///< draw from this one, so that runs repeat and resume
  double dt;
  std::int64_t step;  ///< counted from 0
};

/// Serves one explorer at a time.
class Policy {
 public:
  virtual ~Policy() = default;

  /// Chooses u for the state x: with a delay, the predicted state when u begins to act. The
  /// explorer then enforces the limits.
  virtual void choose(const Context& context, VectorIn x, VectorOut u) = 0;
  /// Lists whatever lasts from one step to the next.
  virtual void serialize(Archive& /*archive*/) {}
};

/// Serves one explorer at a time.
class Learner {
 public:
  virtual ~Learner() = default;

  /// Updates context.model's parameters from the rate measured at z = (x, u), where u is the mean
  /// input that acted. The explorer then adds the transition to M.
  virtual void learn(const Context& context, VectorIn z, VectorIn rate) = 0;
  /// Lists whatever lasts from one step to the next.
  virtual void serialize(Archive& /*archive*/) {}
};

}  // namespace flexplore
