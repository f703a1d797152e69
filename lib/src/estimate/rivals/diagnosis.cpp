#include "estimate/rivals/diagnosis.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <ranges>
#include <utility>

#include "estimate/evidence.hpp"
#include "estimate/rivals/account.hpp"
#include "estimate/rivals/stale_samples.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kMostTerms = 3;
/// No round begins after so much work, which takes some seconds. An ordinary round has a twentieth.
constexpr double kMostWork = 1e8;
/// A lead is worth a draft, and a draft its end, with this share of the best one's evidence.
constexpr double kLeadShare = 0.25, kDraftShare = 0.5;
/// Where the model is trusted, a lead must explain this share of one sensor's misfit.
constexpr double kTrustedShare = 0.25;
/// No term has a real machine's exact form, which may cost it this share of its evidence.
constexpr double kFormShare = 0.1;
/// A delay and the lags are the same to first order, and either's form may be off. So they tie
/// within this share, if they leave no more of a pattern.
constexpr double kTimingShare = 2 * kFormShare;
/// In standard errors of the term. A polynomial leaves up to a fifth of a function with a corner,
/// and a lag of the first order a few hundredths of a reading that is a step late.
constexpr double kPolynomialRemainder = 0.2, kFormRemainder = 0.03;
/// Two accounts tie unless one is twenty times as probable.
const double kTieEvidence = 2 * std::log(20.0);
/// If a quick part of the samples shows nothing, this many times as many are asked.
constexpr int kLongerPart = 8;

/// Whether they are the same flaw. Friction is, wherever it enters.
bool overlap(const Term& a, const Term& b) {
  const bool same_place =
      a.port == b.port && (a.target == b.target || std::min(a.target, b.target) == Term::kAll);
  if (a.form == Form::smooth_input && b.form == Form::delay) return true;
  return (same_place || a.form == Form::friction) && a.form == b.form && a.source == b.source;
}

bool is_timing(const Term& term) {
  return term.form <= Form::sensor_lag || term.form == Form::smooth_input;
}

/// Whether the last term earns its place. Its own error must say so too, since a fit can also gain
/// by finding a better minimum.
bool improves(const Account& more, const Account& fewer, double evidence = kFindingEvidence) {
  return fewer.cost() - more.cost() > evidence * more.fit.whiteness.inflation &&
         more.significance(more.terms.size() - 1) > evidence;
}

/// Leaves the rivals that are likely, the best first, or none if no rival improves on `fewer`.
///
/// A smooth term can imitate most others, and so can the sign of a state in the rate of another. So
/// these come first only if they beat the others as those must beat their absence, and by more than
/// an inexact form would cost.
void rank(std::vector<Account>& rivals, const Account& fewer) {
  std::erase_if(
      rivals, [&](const Account& rival) { return !improves(rival, fewer, kFindingEvidence / 2); });
  std::ranges::sort(rivals, {}, [&](const Account& rival) {
    const Term& term = rival.terms.back();
    const bool is_odd =
        term.form == Form::friction && term.port == Port::rate && term.source != term.target;
    const double handicap = kFindingEvidence + kFormShare * (fewer.cost() - rival.cost());
    return std::pair(!improves(rival, fewer),
                     rival.cost() + (term.form == Form::other || is_odd ? handicap : 0));
  });
  if (!rivals.empty() && !improves(rivals[0], fewer)) rivals.clear();
}

/// No term has its flaw's exact form, and what it leaves can draw a further term. That is allowed
/// for, but not named. It is a smooth term that is far smaller than another, or any term beside a
/// larger smooth one in the same source.
bool is_remainder(const Account& account, std::size_t index) {
  const Term& term = account.terms[index];
  for (std::size_t i = 0; i < account.terms.size(); ++i) {
    const Term& larger = account.terms[i];
    const double share =
        larger.form == Form::other && larger.source == term.source      ? kPolynomialRemainder
        : term.form == Form::other && larger.form != Form::smooth_input ? kFormRemainder
                                                                        : 0;
    if (account.significance(index) < share * share * account.significance(i)) return true;
  }
  return false;
}

/// The search under one integrator.
class Selection {
 public:
  /// `late` is a fit with the best delay, which may be further than a screen sees.
  Selection(Experiment experiment, const Fit& prompt, const Fit& late, const Rivals& rivals)
      : experiment_(std::move(experiment)),
        rivals_(rivals),
        late_(late.at),
        best_(experiment_, prompt) {
    experiment_.tolerance = kCoarseTolerance;
    experiment_.progress = {};
    is_late_ =
        late.delay_error && !prompt.delay_error && prompt.cost - late.cost > kFindingEvidence;
  }
  Selection(const Selection&) = delete;
  Selection& operator=(const Selection&) = delete;

  /// Starts from these terms.
  void assume(const std::vector<Term>& terms, const Hypothesis& from) {
    best_ = Account(experiment_, terms, from);
    ties_.assign(terms.size(), {});
    is_fair_ = true;
  }

  void run() {
    while (best_.terms.size() < kMostTerms && work_ < kMostWork && add_term()) {
    }
    // Each term in turn is taken out, and its successor is added last.
    for (std::size_t left = best_.terms.size(); left > 1 && work_ < kMostWork; --left)
      reconsider_first();
    if (!best_.terms.empty() && leads_.empty()) leads_ = best_.screen();
  }

  [[nodiscard]] const Account& best() const { return best_; }

  void write(Diagnosis& diagnosis) const {
    const Fit fit = best_.own_fit();
    diagnosis.timing.best = fit;
    if (!best_.terms.empty()) diagnosis.posterior = best_.estimates();
    std::vector<std::size_t> order(best_.terms.size());
    std::iota(order.begin(), order.end(), 0);
    std::ranges::sort(order, std::greater{}, [&](std::size_t i) {
      const Term& term = best_.terms[i];
      return term.form == Form::smooth_input ? std::pow(term.size / term.error, 2)
                                             : best_.significance(i);
    });
    for (const std::size_t i : order) {
      if (is_remainder(best_, i)) continue;
      diagnosis.flaws.push_back(flaw_of(best_, i));
      for (const Flaw& tie : ties_[i]) diagnosis.flaws.push_back(tie);
    }
    const double dt = experiment_.dynamics.dt();
    for (const auto& [state, significance] : fit.loaded) {
      if (!fit.whiteness.is_white ||
          std::ranges::count(best_.terms, Form::slow_load, &Term::form) > 0)
        break;
      const double size = std::sqrt(fit.at.drifts()[state] * experiment_.samples.size()) / dt;
      diagnosis.flaws.push_back({{.form = Form::drifting_load,
                                  .port = Port::rate,
                                  .target = state,
                                  .size = size,
                                  .error = size / significance / 2}});
      if (diagnosis.posterior) diagnosis.flaws.back().estimates = diagnosis.posterior->estimates;
    }
    for (const Screen::Lead& lead : leads_) {
      if (!lead.is_tested && is_open(best_, lead.term)) diagnosis.untested.push_back(lead);
    }
  }

 private:
  [[nodiscard]] Flaw flaw_of(const Account& account, std::size_t index) const {
    Flaw flaw{account.terms[index], account.estimates().estimates};
    const std::vector<double>& times = experiment_.times;
    if (flaw.term.form == Form::change && !times.empty())
      flaw.time = times[static_cast<std::size_t>((flaw.term.centre + 1) / 2 *
                                                 static_cast<double>(times.size() - 1))];
    return flaw;
  }

  [[nodiscard]] static bool is_open(const Account& account, const Term& term) {
    return term.scale > 0 &&
           std::ranges::none_of(account.terms, [&](const Term& own) { return overlap(own, term); });
  }

  /// Adds the best lead of each form that has this evidence, and a share of the best of all.
  static void add_likely(const Account& from, std::vector<Screen::Lead> leads, double least,
                         std::vector<Screen::Lead>& chosen) {
    std::erase_if(leads, [&](const Screen::Lead& lead) { return !is_open(from, lead.term); });
    std::ranges::sort(leads, std::greater{}, &Screen::Lead::evidence);
    const std::size_t earlier = chosen.size();
    for (const Screen::Lead& lead : leads) {
      if (lead.evidence <= std::max(least, kLeadShare * leads[0].evidence)) break;
      const auto is_same = [&](const Screen::Lead& other) {
        return overlap(other.term, lead.term) && other.term.port == lead.term.port;
      };
      const auto is_alike = [&](const Screen::Lead& other) {
        return other.term.form == lead.term.form;
      };
      if (std::ranges::none_of(chosen, is_same) &&
          std::ranges::none_of(chosen | std::views::drop(earlier), is_alike)) {
        chosen.push_back(lead);
      }
    }
  }

  /// A screen is only right to first order, so it need not show all the evidence.
  std::vector<Screen::Lead> likely_leads(Account& from) {
    std::vector<Screen::Lead> likely;
    add_likely(from, leads_ = from.screen(), kFindingEvidence / 2, likely);
    if (from.fit.is_disturbed)
      add_likely(from, from.screen(true), kTrustedShare * experiment_.samples.size(), likely);
    // No input acts before it is sent, but one that moves between the rows seems to.
    const auto early = std::ranges::find_if(likely, [](const Screen::Lead& lead) {
      return lead.term.form == Form::delay && lead.term.values[0] < 0;
    });
    if (early == likely.end()) return likely;
    Screen::Lead moving = *early;
    if (from.at.delay == 0) likely.erase(early);
    if (const auto smooth = rivals_.may_be_smooth ? smooth_input_of(experiment_) : std::nullopt) {
      moving.term = *smooth;
      likely.push_back(moving);
    }
    return likely;
  }

  /// Where a delay or a lag fits well, the others may too, whatever a screen has made of them.
  void add_timings(const Account& from, std::vector<Account>& found) const {
    const Account best = std::ranges::min(found, {}, [](const Account& rival) {
      return rival.terms.back().form <= Form::sensor_lag ? rival.cost() : HUGE_VAL;
    });
    if (best.terms.back().form > Form::sensor_lag ||
        !(from.cost() - best.cost() > kFindingEvidence))
      return;
    for (const Screen::Lead& lead : leads_) {
      const Term& term = lead.term;
      const int places = term.port == Port::input ? experiment_.dynamics.model().inputs()
                                                  : experiment_.sensors.size();
      const auto is_tried = [&](const Account& rival) {
        return rival.terms.back().form == term.form && rival.terms.back().target == term.target;
      };
      if (term.form <= Form::sensor_lag && (term.target == Term::kAll || places == 1) &&
          is_open(from, term) && std::ranges::none_of(found, is_tried)) {
        found.push_back(best.retimed_by(term));
      }
    }
  }

  /// `before` is the cost without their last terms.
  void finish_best(std::vector<Account>& drafts, double before) {
    const Account leader = std::ranges::min(drafts, {}, &Account::cost);
    const double most = before - leader.cost();
    for (Account& rival : drafts) {
      // A smooth term has about the true parameters, from which the term that it imitates may do
      // better.
      if (leader.terms.back().form == Form::other && rival.terms.back().form != Form::other &&
          most > kFindingEvidence && before - rival.cost() > kLeadShare * most) {
        Hypothesis from = rival.at;
        from.theta = leader.at.theta;
        Account again(experiment_, rival.terms, from, true);
        if (again.cost() < rival.cost()) std::swap(rival, again);
        work_ += again.work;
      }
      if (before - rival.cost() > std::max(kDraftShare * most, 0.0)) rival.finish();
      work_ += rival.work;
    }
  }

  /// The accounts with one more term that beat this one, the best first.
  std::vector<Account> contest(Account& from) {
    const std::vector<Screen::Lead> likely = likely_leads(from);
    const bool tries_late = is_late_ && from.terms.empty();
    if (likely.empty() && !tries_late) return {};
    // A rival must not win by its further passes.
    if (!std::exchange(is_fair_, true)) from = Account(experiment_, from.terms, from.at);

    std::vector<Account> found;
    if (tries_late)
      found.emplace_back(experiment_, std::vector<Term>{{Form::delay, Port::input, Term::kAll}},
                         late_, true);
    for (const Screen::Lead& lead : likely) {
      if (!tries_late || lead.term.form != Form::delay) found.push_back(from.with(lead));
    }
    add_timings(from, found);
    finish_best(found, from.cost());
    rank(found, from);
    return found;
  }

  /// `before` is the cost without the last term.
  void adopt(const std::vector<Account>& found, double before) {
    best_ = found[0];
    leads_.clear();
    const Whiteness& whiteness = best_.fit.whiteness;
    std::vector<Flaw>& ties = ties_.emplace_back();
    std::vector<std::string_view> kinds;
    for (const Account& rival : found) {
      const Term& term = rival.terms.back();
      const bool is_akin = is_timing(term) && is_timing(best_.terms.back()) &&
                           (rival.fit.whiteness.is_white || !whiteness.is_white);
      const double margin = kTieEvidence * whiteness.inflation +
                            (is_akin ? kTimingShare * (before - best_.cost()) : 0);
      if (rival.cost() > best_.cost() + margin || std::ranges::count(kinds, term.entry().kind) > 0)
        continue;
      if (!kinds.empty()) ties.emplace_back(flaw_of(rival, rival.terms.size() - 1)).tied = true;
      kinds.push_back(term.entry().kind);
    }
  }

  bool add_term() {
    std::vector<Account> found = contest(best_);
    if (found.empty()) return false;
    // The winner may only have found a better minimum, which is there without its term too.
    if (Account fewer = found[0].without(best_.terms.size()); fewer.cost() < best_.cost()) {
      best_ = std::move(fewer);
      rank(found, best_);
    }
    if (!found.empty()) adopt(found, best_.cost());
    return !found.empty();
  }

  void reconsider_first() {
    Account fewer = best_.without(0);
    std::vector<Term> turned = best_.terms;
    std::ranges::rotate(turned, turned.begin() + 1);
    const Account same(experiment_, turned, best_.at);
    std::vector<Account> found = contest(fewer);
    found.push_back(same);
    rank(found, fewer);
    ties_.erase(ties_.begin());
    found.empty() ? void(best_ = fewer) : adopt(found, fewer.cost());
  }

  Experiment experiment_;
  const Rivals& rivals_;
  Hypothesis late_;
  bool is_late_ = false;
  bool is_fair_ = false;  ///< the best account has been fitted as its rivals are
  double work_ = 0;       ///< as in Fit
  Account best_;
  std::vector<std::vector<Flaw>> ties_;  ///< of each of its terms
  std::vector<Screen::Lead> leads_;      ///< of the last screen
};

/// A network can imitate half a step, as Euler does.
Diagnosis of_network(Comparison timing) {
  Diagnosis diagnosis{std::move(timing)};
  const Fit &own = diagnosis.timing.own, &best = diagnosis.timing.best;
  const double later = best.at.delay - own.at.delay;
  if (std::abs(later) <= 0.5 || own.delay_error) return diagnosis;
  diagnosis.flaws.push_back({{.form = Form::delay,
                              .port = Port::input,
                              .target = Term::kAll,
                              .size = later,
                              .error = best.delay_error.value_or(HUGE_VAL)}});
  return diagnosis;
}

/// A term can make Euler's steps look better than continuous time, and the other way round. So
/// where one is found, the two are compared again.
Diagnosis select_terms(const Experiment& part, const Comparison& timing, const Rivals& rivals) {
  const Fit &prompt = timing.prompt.value(), &late = timing.late.value();
  const bool is_stepped = timing.best.integrator == Integrator::euler;
  const bool is_own = timing.best.integrator == Integrator::rk4;
  Selection flowing(part.under(is_own ? Integrator::rk4 : prompt.integrator),
                    is_own ? timing.best : prompt, is_own ? timing.best : late, rivals);
  Diagnosis diagnosis{timing};
  if (!is_stepped) flowing.run();
  if (!timing.euler || (!is_stepped && flowing.best().terms.empty())) {
    flowing.write(diagnosis);
    return diagnosis;
  }

  Selection stepped(part.under(Integrator::euler), *timing.euler,
                    is_stepped ? timing.best : *timing.euler, rivals);
  if (is_stepped) {
    stepped.run();
    if (std::ranges::all_of(stepped.best().terms,
                            [](const Term& term) { return term.form == Form::delay; })) {
      stepped.write(diagnosis);
      return diagnosis;
    }
    flowing.run();
  } else {
    std::vector<Term> terms = flowing.best().terms;
    std::erase_if(terms, is_timing);
    if (!terms.empty()) stepped.assume(terms, flowing.best().at);
  }
  const auto lead = [&](const Selection& a, const Selection& b) {
    const double more =
        static_cast<double>(a.best().terms.size()) - static_cast<double>(b.best().terms.size());
    return (b.best().cost() - a.best().cost()) / a.best().fit.whiteness.inflation -
           more * kFindingEvidence;
  };
  const bool steps = !stepped.best().terms.empty() &&
                     (rivals.euler == Rivals::Euler::vouched ? lead(flowing, stepped) < kEvidence
                                                             : lead(stepped, flowing) > kEvidence);
  if (steps && !is_stepped) stepped.run();
  (steps ? stepped : flowing).write(diagnosis);
  if (is_stepped || steps || (timing.tie && beats(diagnosis.timing.best, *timing.tie)))
    diagnosis.timing.tie.reset();
  return diagnosis;
}

}  // namespace

Diagnosis diagnose(const Experiment& experiment, const Fit& fitted, const Rivals& rivals) {
  const Comparison timing = compare(experiment, fitted, rivals);
  if (is_network(experiment.dynamics.model())) return of_network(timing);
  Diagnosis diagnosis = select_terms(experiment.thinned(timing.samples), timing, rivals);
  if (diagnosis.posterior || experiment.samples.size() <= timing.samples) return diagnosis;

  Selection longer(
      experiment.thinned(kLongerPart * timing.samples).under(diagnosis.timing.best.integrator),
      diagnosis.timing.best, diagnosis.timing.best, rivals);
  longer.run();
  if (longer.best().terms.empty()) return diagnosis;
  Diagnosis more{timing};
  longer.write(more);
  return more;
}

}  // namespace flexplore::detail
