#pragma once

#include <optional>

#include "model/source.hpp"
#include "model/step_scheme.hpp"

namespace flexplore::detail {

/// What the copies of a Model share.
struct ModelState {
  /// Chooses the engine. Throws BadInput if none can run the module.
  ModelState(std::unique_ptr<Backend> module, const ModelOptions& options);
  /// `inner` with further states, inputs and parameters, which come after its own. They count as
  /// weights. The engines run `inner`, and leave it with any parameters.
  ModelState(const Model& inner, const ModelOptions& sizes, Vector parameters,
             std::unique_ptr<Derivatives> rates, std::unique_ptr<Derivatives> readings,
             std::vector<StepScheme> steps);

  /// See twin_of.
  explicit ModelState(const Model& original);

  /// The engine, after taking in what the user has written into the module.
  Derivatives& current();

  /// Gives theta to the engines.
  void share_parameters();

  /// Whether it extends another model or is its twin. The module then does not hold its theta.
  [[nodiscard]] bool is_extension() const { return !backend; }

  std::unique_ptr<Backend> backend;
  std::shared_ptr<Source> source;
  std::shared_ptr<Source> observation;              ///< null without `observe`
  std::unique_ptr<Derivatives> observation_engine;  ///< of the same kind as the other
  int d, m, n;
  Vector theta;
  std::uint64_t revision = 0;  ///< counts the changes of theta
  std::vector<Role> roles;     ///< of each parameter
  Vector least_sizes;          ///< see find_least_sizes
  std::optional<Timing> timing;
  Sparsity sparsity;
  std::unique_ptr<Derivatives> engine;
  std::shared_ptr<const Robot> robot;  ///< null unless it is a robot file, or extends one
  std::vector<StepScheme> schemes;     ///< of a robot: one of each kind
  std::string reason;
  bool has_fallen_back = false;  ///< it cannot be compiled
  bool branches = false;
  Matrix point, packed;
  Vector ones = Vector::Ones(d);

 private:
  void choose_engine(const Recording& recording, const ModelOptions& options);
  void choose_observation_engine(const Recording& recording);
  void cover_missing_derivatives();
  void make_schemes();
};

/// A compiled model for another thread, with parameters of its own and no module. The original must
/// outlive it.
inline Model twin_of(const Model& model) { return model_of(std::make_shared<ModelState>(model)); }

/// Holds the compiled engine against autograd at some of these points, a z in each row, and warns
/// if they differ. It allocates, so it is not for a step.
void check_engine_at(const Model& model, MatrixIn points, std::vector<std::string>& warnings);

inline const Sparsity& sparsity_of(const Model& model) { return state_of(model).sparsity; }

/// It changes whenever the parameters may have, also by the user's hand.
inline std::uint64_t revision_of(const Model& model) {
  state_of(model).current();
  return state_of(model).revision;
}

/// Whether f is computed in float, and so has only seven digits.
inline bool is_rough(const Model& model) {
  return state_of(model).source->single_precision() && model.engine() == Engine::autograd;
}

inline bool can_be_parameters(VectorIn theta) { return theta.squaredNorm() < 1e60; }

/// Sets the parameters, unless one is too large or not a number.
inline bool try_parameters(Model& model, VectorIn theta) {
  if (!can_be_parameters(theta)) return false;
  model.set_parameters(theta);
  return true;
}

}  // namespace flexplore::detail
