#pragma once

#include "estimate/information/gram_inverse.hpp"
#include "estimate/learners/scaling.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// The coordinates in which Adam works: those in which M is the identity. A gradient is there
/// close to the Gauss-Newton step, whatever the units of the plant and of the parameters.
///
/// It also keeps M itself in the plant's units. When those have changed, M starts again, and takes
/// a few remembered transitions at each step.
class Whitening {
 public:
  /// The dynamics and M must outlive it.
  Whitening(Dynamics& dynamics, GramInverse& information, const Options& options);

  /// For each transition, after M and the memory have been offered it. Returns true if M has
  /// started again.
  bool follow(VectorIn z, VectorIn rate, const Transitions& memory);
  /// The same for a transition that the weights fit already, outside the control loop.
  void follow_learned(VectorIn z, VectorIn rate, const Transitions& memory);

  /// Replaces the gradient of a batch's mean weighted square error with the step back that it and
  /// the prior ask for. Returns the mean square of the entries of a step that removes the whole
  /// error.
  double whiten(double loss, VectorOut gradient);
  /// Replaces such a step with one in theta, of which no entry exceeds `longest` times its size.
  void colour(VectorOut step, double longest);

  void serialize(Archive& archive);

 private:
  /// Calls take(features) for `count` of the first `size` transitions, in an order that soon covers
  /// them evenly. `first` counts in that order.
  template <class Take>
  void visit(const Transitions& memory, int size, int first, int count, const Take& take);
  void add_remembered(const Transitions& memory, int most);
  /// Measures the units again, and holds them against those of M.
  bool is_out_of_date(const Transitions& memory);
  void measure_weights();
  void measure_spreads(const Transitions& memory);
  /// That of a physical constant at the start, or 0.
  [[nodiscard]] double own_size(Eigen::Index i) const;
  /// The change by which a parameter outside the network would alone explain the rates, or 0.
  [[nodiscard]] double alone(Eigen::Index i) const;

  Dynamics& dynamics_;
  GramInverse& information_;
  double forgetting_;
  double decay_;
  Scaling scaling_;
  double count_ = 0;            ///< the transitions in M
  int to_add_ = 0, added_ = 0;  ///< of the memory, since M started again
  Vector least_size_;           ///< at which each parameter's value shows its unit
  Vector spreads_;              ///< how far each parameter may be expected to move
  Vector sizes_;                ///< what the length of its step is held against
  Vector anchor_;               ///< theta when M started again
  Vector weights_;              ///< of the outputs, as last measured
  Vector sensitivity_, wanted_, scratch_;
  Matrix points_, features_;
};

}  // namespace flexplore::detail
