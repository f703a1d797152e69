#pragma once

#include <Eigen/Cholesky>
#include <cstdint>

#include "plan/safety/linear_model.hpp"

namespace flexplore::detail {

/// The feedback that brings the rig to rest: a linear-quadratic regulator on a LinearModel's
/// memory, which chooses the inputs' change. Nothing allocates after construction.
class Backup {
 public:
  /// The model must outlive it.
  explicit Backup(const LinearModel& model);

  /// What is large for each signal, by Bryson's rule. An output that does not count has no bound.
  struct Sizes {
    Vector outputs, inputs, changes;
    Vector aims;  ///< for the outputs, and then for the inputs
  };
  /// Takes a few of Riccati's steps towards the regulator of the model as it is now, or
  /// more of them at first.
  void improve(const Sizes& sizes, bool is_first);
  /// The inputs change by a memory times this.
  [[nodiscard]] const Matrix& gain() const {
    return kind == Kind::newest ? gain_ : kind == Kind::kept ? kept_gain_ : passive_gain_;
  }
  /// Keeps the present kind's gain, with which an input has been found safe.
  void keep() { kept_gain_ = gain(); }

  /// The passive one takes the inputs straight to those of rest, and needs no model.
  enum class Kind : std::uint8_t { newest, kept, passive };
  Kind kind = Kind::newest;

  void serialize(Archive& archive);

 private:
  void write_system(const Sizes& sizes);

  const LinearModel& model_;
  int n_, m_;
  /// The next memory from this one and the change, which are the columns. Its transpose.
  Matrix step_, turned_;
  Matrix cost_, value_, product_, total_, gain_, kept_gain_, passive_gain_;
  Eigen::LLT<Matrix> factor_;
  Vector column_;
};

}  // namespace flexplore::detail
