#pragma once

#include <cstdint>
#include <vector>

#include "estimate/information/gram_inverse.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// Throws BadInput if there are points (x, u), and the model cannot be evaluated at any.
void require_usable_target(Dynamics& dynamics, MatrixIn points);

/// M as it matters to a purpose. Nothing allocates after construction.
///
/// A purpose is a set of variances under M^-1: that of each parameter in focus, and for each state
/// the mean of that of its predicted rate over the target. Their logarithms are summed, so that no
/// unit matters, and the sum takes the place of log det M^-1.
class Purpose final : public Information {
 public:
  struct Aims {
    std::vector<int> focus{};  ///< indices in theta
    Matrix target{};           ///< a point (x, u) in each row; many are thinned
    std::vector<int> known{};  ///< the parameters that are not learned
  };

  /// The dynamics have the default delay line, and must outlive it. So must M. Throws BadInput if
  /// the model cannot be evaluated at any point of the target.
  Purpose(const Aims& aims, Dynamics& dynamics, GramInverse& information);

  /// Catches up with the model and with this M, which has the shape of the first. Returns minus
  /// half the sum of the logarithms. Of many parameters in focus, `turn` chooses those that count.
  double aim(GramInverse& information, std::int64_t turn);

  /// How much these features would raise that. Very many are counted in groups.
  double gain(MatrixIn features) override;
  /// Maps each column v to w, such that w'w is twice the gain of v while that is small.
  void whiten(MatrixIn features, MatrixOut whitened) override;
  [[nodiscard]] int dimension() const override { return dimension_; }
  /// How many are in the sum.
  [[nodiscard]] int variances() const { return slots_ + (points_.rows() > 0 ? d_ : 0); }

 private:
  /// The whitened gradients that lie in one block of M. Those of a variance have a total square
  /// of 1.
  struct Part {
    Matrix gradients;
    std::vector<int> variances;  ///< which each belongs to
    int count = 0;
    int offset = 0;  ///< in a vector that whiten gives
  };

  void collect(int block, Eigen::Index column, int variance, double weight);
  /// Adds to `left_` what would remain of the part's variances after the columns of `a`.
  void add_remainders(const Part& part, MatrixIn a);

  Dynamics& dynamics_;
  GramInverse* information_;
  std::vector<int> focus_, known_, block_of_;
  Matrix points_;
  Vector weights_;  ///< the root of the share of the target that each point stands for
  int d_, r_, slots_, dimension_ = 0;
  std::vector<Part> parts_;
  Matrix gradients_, whitened_, root_;
  Vector variances_, left_, solved_;
};

}  // namespace flexplore::detail
