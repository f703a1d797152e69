#pragma once

#include "estimate/experiment.hpp"
#include "estimate/posterior.hpp"
#include "estimate/rivals/screen.hpp"

namespace flexplore::detail {

/// The user's model and some terms, fitted to an experiment. Every call leaves the model with any
/// parameters.
class Account {
 public:
  /// Without terms, for a fit that has been made. The experiment must outlive it.
  Account(Experiment& experiment, const Fit& fitted);
  /// Fits the terms from their values, and the rest from a hypothesis about the user's model. A
  /// draft has only a few passes.
  Account(Experiment& experiment, std::vector<Term> added, const Hypothesis& from,
          bool is_draft = false);
  /// Goes on with a draft to its end.
  void finish();

  /// What else it may lack. A disturbance that stands in for a term also hides most of it from the
  /// filter, so a screen may be asked to trust the model far more than the fit does.
  [[nodiscard]] std::vector<Screen::Lead> screen(bool trusts_model = false);
  /// A draft with this term too, from where the screen has put it.
  [[nodiscard]] Account with(const Screen::Lead& lead) const;
  /// A draft with this delay or lag in place of the last term, which is one too.
  [[nodiscard]] Account retimed_by(Term term) const;
  [[nodiscard]] Account without(std::size_t term) const;

  /// Twice the negative logarithm of how probable it is, but for a constant.
  [[nodiscard]] double cost() const;
  /// The square of how many standard errors a term is from being absent.
  [[nodiscard]] double significance(std::size_t term) const { return significances_[term]; }
  /// Of the user's parameters, with the terms allowed for.
  [[nodiscard]] Posterior estimates() const;
  /// The fit as far as it is about the user's model.
  [[nodiscard]] Fit own_fit() const;

  std::vector<Term> terms;
  Fit fit;
  Hypothesis at;    ///< about the user's model alone
  double work = 0;  ///< of all its fits

 private:
  void refit(int passes);
  /// Moves the last term, which is a change, to the best time near its own.
  void time_change();
  void measure_terms();

  Experiment* root_;
  Experiment experiment_;  ///< with the terms
  std::vector<double> significances_;
};

}  // namespace flexplore::detail
