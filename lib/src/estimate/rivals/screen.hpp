#pragma once

#include <Eigen/Cholesky>

#include "estimate/filter_listener.hpp"
#include "estimate/model_checks.hpp"
#include "estimate/prior.hpp"
#include "estimate/rivals/candidates.hpp"

namespace flexplore::detail {

/// Twice the logarithm of the odds by which a term must beat its absence. Where nothing is lacking,
/// such odds come up less often than their inverse (Markov's inequality). So of all forms together,
/// chance names one in fewer than one experiment in twenty.
inline const double kFindingEvidence = 2 * std::log(20.0 * kScreenedForms);

/// Tests for every candidate in one pass of a filter, to first order in its size.
///
/// This is Rao's score test. A term pushes the states or the readings, and those pushes go through
/// the filter's own gains. That makes its sensitivities further columns of the normal equations.
/// Nothing allocates after construction.
class Screen final : public FilterListener {
 public:
  /// What the pass says of a candidate.
  struct Lead {
    Term term;            ///< with its best sizes
    double evidence = 0;  ///< as in kFindingEvidence, and after its rarity
    bool is_tested = true;
    Vector shift;  ///< how far the user's parameters would move
    Vector doubt;  ///< the standard deviation of that
  };

  /// The pass runs `plant`, which may extend the user's `own`, and linearises this many samples at
  /// once. The plant's parts and the prior must outlive it.
  Screen(const Plant& plant, const Plant& own, const Prior& prior, int batch);

  void begin(const Samples& samples, int first, const Hypothesis& hypothesis) override;
  void add_batch(const Linearization& steps, int count) override;
  void add_sample(const Samples::Sample& sample, int index) override;
  void add_step(const Linearization& steps, int index, const Transition& transition) override;
  void add_reading(const Reading& reading) override;

  /// False until it has seen a pass begin.
  [[nodiscard]] bool has_begun() const { return expected_ > 0; }
  [[nodiscard]] int samples() const { return taken_; }
  /// For a pass whose noise is too large by one factor: takes that out.
  void rescale();
  /// Fills what follows, once the pass has ended.
  void judge();
  [[nodiscard]] const std::vector<Lead>& leads() const { return leads_; }
  /// The standard errors of the user's parameters without any term, from this pass alone.
  [[nodiscard]] const Vector& errors() const { return errors_; }
  /// How far they would move in continuous time. Zero unless the pass takes Euler's steps, and the
  /// samples allow that the plant does not.
  [[nodiscard]] const Vector& euler_shift() const { return euler_shift_; }
  [[nodiscard]] Whiteness whiteness() const { return innovations_.whiteness(); }

  /// A pass that is under way.
  void serialize(Archive& archive);

 private:
  /// Both are zero beyond a term's sizes.
  using Sizes = Eigen::Matrix<double, kMostValues, 1>;
  using Square = Eigen::Matrix<double, kMostValues, kMostValues>;

  void push(const Term& term, int column, double duration, const Transition& transition);
  void close_blocks(int until);
  /// For a term whose columns have these products with each other, with theta's (`crossed_`) and
  /// with the errors.
  void weigh(Square own, Sizes score, Lead& lead);
  void weigh_change(int number, Lead& lead);
  void weigh_euler();

  Plant plant_;
  const Prior& prior_;
  Candidates candidates_;
  /// The columns: theta, the delay, Euler's error, and from `columns_` on each candidate's sizes.
  int d_, m_, n_, nuisances_;
  std::vector<int> columns_, changed_;
  std::vector<Lead> leads_;
  int size_ = d_;                 ///< the filter's states
  int expected_ = 0, taken_ = 0;  ///< samples
  int blocks_ = 0;                ///< of time, that have been closed
  int index_ = 0;
  int follows_ = 0;  ///< 1 if the last sample had a step too
  Matrix sensitivity_, carried_;
  /// Sums of each column's products: with the nuisances, with the next few columns, and with the
  /// errors. Those of the parameters that may change are also kept for the end of each block.
  Matrix cross_, band_, so_far_;
  Vector score_, precision_;
  double squares_ = 0, readings_ = 0;  ///< of the innovations; only rescale needs them
  Autocorrelations innovations_;
  Matrix points_, rates_, by_input_;
  Vector signals_, last_input_, change_, feature_, direction_;
  Eigen::LDLT<Matrix> factor_;
  Matrix inverse_, crossed_, moves_;
  Vector scales_, step_, errors_, euler_shift_;
  Lead tried_;
};

}  // namespace flexplore::detail
