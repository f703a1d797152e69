#pragma once

#include <vector>

#include "data/samples.hpp"
#include "estimate/hypothesis.hpp"
#include "estimate/rivals/term.hpp"

namespace flexplore::detail {

/// Each term that a model might lack, in the units that its samples give it. Only construction
/// allocates.
class Candidates {
 public:
  /// The plant is the user's own.
  explicit Candidates(const Plant& plant);

  /// Scales the terms to the samples from `first` on, whose rows are those of `dynamics`. That may
  /// extend the user's model. A term that cannot act in them gets the scale 0.
  void scale_to(const Samples& samples, int first, const Dynamics& dynamics, VectorIn theta);

  [[nodiscard]] int states() const { return d_; }
  [[nodiscard]] int inputs() const { return m_; }
  [[nodiscard]] const Vector& theta() const { return theta_; }
  /// Of the state or input with this index in z.
  [[nodiscard]] double middle(int index) const { return (high_[index] + low_[index]) / 2; }
  [[nodiscard]] double half_range(int index) const { return (high_[index] - low_[index]) / 2; }

  void serialize(Archive& archive);

  std::vector<Term> terms;

 private:
  /// Adds terms that are all as likely as each other, and together as likely as any other group.
  void add_group(const std::vector<Term>& group);
  void survey(const Samples& samples, int first, const Dynamics& dynamics);
  void scale(Term& term) const;

  int d_, m_, p_;
  std::vector<int> angles_;
  /// For each state, input and reading.
  Vector low_, high_, mean_, square_;
  Vector pace_;  ///< the root mean square of each rate
  Vector theta_, signals_;
};

}  // namespace flexplore::detail
