#pragma once

#include "dynamics/dynamics.hpp"

namespace flexplore::detail {

/// Estimates the delay from transitions whose rows have an open pairing.
///
/// Weights that were learned under a wrong delay are wrong too, the input's gain most of all. So a
/// delay is judged by what is left of the residuals after a linear regression on the state, the
/// predicted rate and the inputs that would act, which stands in for learning the weights again.
/// Within a step, the delay moves by Gauss-Newton. From one step to another, it jumps.
class DelaySearch {
 public:
  struct Data {
    Eigen::Ref<const Matrix> points, rates;
    Dynamics::Durations durations{};
  };

  DelaySearch(const Dynamics& dynamics, int most_rows);

  /// Moves the dynamics' delay. It also tries `rivals` whole steps, which `turn` goes round.
  /// Returns the standard error of the delay. It does not allocate.
  double improve(Dynamics& dynamics, const Data& data, std::int64_t turn, int rivals);
  /// Tries every step, and iterates until the delay has settled.
  double settle(Dynamics& dynamics, const Data& data);

 private:
  struct Trial {
    double delay;  ///< after a Gauss-Newton step
    double misfit;
    double deviation;
  };

  /// Uses the rows that are known and finite under the current delay.
  bool select_rows(Dynamics& dynamics, const Data& data);
  /// `predicted_` holds F under the dynamics' delay.
  Trial examine(Dynamics& dynamics, const Data& data);
  /// Takes the part that the basis explains out of a vector.
  void project(VectorOut values) const;
  template <class Values>
  void extend_basis(const Values& values);

  int d_, m_;
  Eigen::Index rows_ = 0, size_ = 0, shared_size_ = 0;
  double freedom_ = 0;
  Vector used_, residuals_, slope_;
  Matrix predicted_, slopes_, basis_;
};

}  // namespace flexplore::detail
