// How the fitter fits the built-in network: the linear part first, and then ever freer forms of
// the whole, of which it keeps the simplest that explains the log.

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/linear_start.hpp"
#include "fit/fitter.hpp"
#include "model/state_space.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kLinearIterations = 15, kNetworkIterations = 20;
/// How far the linear part is expected to be from its start. Once it has been fitted it hardly
/// moves: while it is stable, the bounded units cannot make a simulation run away.
constexpr double kFreeDeviation = 10, kLinearDeviation = 0.1;
/// The units are drawn several times, as long as that takes no more than these rows in all. Each
/// form gets the first few draws, and the chosen one the rest.
constexpr std::int64_t kMostDraws = 6, kTrialDraws = 2, kDrawnRows = 16000;
/// Their weights are multiplied by factors from 1 to this.
constexpr double kSharpest = 5;
constexpr int kMostRounds = 4;
constexpr double kPlunge = 4;
/// More than a stage is fitted to, so that a fit which suits only its own windows loses.
constexpr int kJudgedRows = 30000;
/// Short windows would let spare states drift, and so go unstable. They are tried only if a linear
/// model cannot follow long ones, and does follow short ones.
constexpr int kFirstHorizon = 2048;
constexpr double kUselessMisfit = 0.5, kUnstableMisfit = 0.2, kUnstableGrowth = 10;
/// A measured state is an integral if windows of this many times the shortest remember so much of
/// their start, and the linear model's loss grows by less than this factor when no rate reads it.
constexpr int kLongWindow = 8;
constexpr double kRemembered = 0.3, kIntegralRatio = 1.5;
/// A freer form is worse beyond the log's inputs and states, which the log cannot show. So it must
/// divide the loss by this, and by a standard error more. An integral sums every false rate, so
/// beside one it must gain more.
constexpr double kFreerRatio = 2, kFreerRatioWithIntegral = 5;

}  // namespace

class Fitter::NetworkFit {
 public:
  explicit NetworkFit(const Fitter& fitter)
      : fitter_(fitter),
        task_(fitter.task()),
        network_(StateSpace::of(fitter.model_).value()),
        states_(fitter.model_.states()),
        linear_size_(network_.offset(kHidden)) {}

  [[nodiscard]] Solution fit(const Solution& from) const {
    if (network_.is_blank(from.theta)) {
      require(fitter_.iterations_ > 0,
              "the built-in network has learned nothing yet, so there is nothing to score");
      return add_units(start_linear(from));
    }
    Solution start = from.horizon == 0 ? with_network(from, from.theta) : from;
    if (start.horizon == 0) start.horizon = first_horizon();
    const bool is_linear = network_.part(start.theta, kOut).isZero(0);
    if (is_linear && fitter_.iterations_ > 0) return add_units(improve(start));
    return finish(start, &kLoose);
  }

 private:
  using enum StateSpace::Part;

  /// How far the units' weights are expected to be from zero.
  struct WeightPrior {
    double hidden, out;
  };
  /// Firm weights give a smooth function near the linear one, and loose ones can form a corner.
  static constexpr WeightPrior kFirm{1.5, 0.2}, kLoose{2.25, 0.33};
  /// A linear part, the states and inputs that the units do not read, and the best fits so far.
  /// The fitter leaves a column of weights that is zero as it is.
  struct Form {
    Solution linear;
    std::vector<int> unread;
    std::int64_t draws = 0;
    Staged firm{}, loose{};
  };
  struct Candidate {
    Solution solution;
    const WeightPrior* prior;
    double loss = 0;
    double errors = 0;   ///< how many of them are independent
    double freedom = 0;  ///< the parameters that the log has set, rather than the prior
  };

  [[nodiscard]] int first_horizon() const {
    return std::min(kFirstHorizon, fitter_.longest_horizon());
  }

  [[nodiscard]] bool has_integral(Vector theta) const {
    return (network_.part(theta, kLinear).leftCols(states_).array() == 0).colwise().all().any();
  }

  /// Without a prior, only the linear part is fitted.
  [[nodiscard]] Stage stage_for(const Solution& from, const WeightPrior* prior) const {
    const int learned = prior != nullptr ? fitter_.learned_ : linear_size_;
    Vector deviations = Vector::Constant(from.theta.size(), kFreeDeviation);
    if (prior != nullptr) {
      deviations.tail(deviations.size() - linear_size_).setConstant(prior->hidden);
      // The linear fit of a drive hides friction in false gains, which its integral would sum.
      const int held = has_integral(from.theta) ? states_ : states_ + fitter_.model_.inputs();
      network_.part(deviations, kLinear).leftCols(held).setConstant(kLinearDeviation);
      network_.part(deviations, kOut).setConstant(prior->out);
    }
    Vector origin = from.theta.head(learned);
    origin.tail(learned - linear_size_).setZero();
    return {.horizon = from.horizon,
            .learned = learned,
            .deviations = deviations.head(learned),
            .origin = origin,
            .iterations = std::min(prior != nullptr ? kNetworkIterations : kLinearIterations,
                                   fitter_.iterations_)};
  }

  [[nodiscard]] Staged improve(const Solution& from, const WeightPrior* prior = nullptr) const {
    return fitter_.run(stage_for(from, prior), from);
  }

  /// Windows longer than the first have so few independent errors that the prior would take over.
  [[nodiscard]] Solution finish(Solution solution, const WeightPrior* prior) const {
    Stage stage = stage_for(solution, prior);
    if (stage.horizon < task_.horizon.value_or(first_horizon())) {
      solution = fitter_.grow(stage, solution).solution;
    }
    stage.horizon = solution.horizon;
    stage.is_last = true;
    stage.iterations = fitter_.iterations_;
    solution.deviations = stage.deviations;
    return fitter_.run(stage, solution).solution;
  }

  [[nodiscard]] Solution with_network(Solution solution, const Vector& theta) const {
    const auto scale = [&](StateSpace::Part part) -> Vector {
      return theta.segment(network_.offset(part), states_);
    };
    solution.theta = theta;
    solution.trajectory = std::make_shared<Trajectory>(Trajectory{scale(kOffset), scale(kSpread)});
    return solution;
  }

  [[nodiscard]] Staged start_linear(const Solution& from) const {
    const Dynamics delayed = fitter_.dynamics(from);
    const Windows& blocks = fitter_.blocks_;
    Samples samples(static_cast<int>(count_steps(blocks) + std::ssize(blocks)), delayed.columns(),
                    task_.sensors.size());
    for (const Window& block : blocks) {
      push_rows(task_.log, block.first, block.first + block.steps, block.since,
                delayed.delay_line(), Vector::Zero(states_), samples);
    }
    const auto best_for = [&](int horizon) {
      std::optional<Staged> best;
      for (int variant = 0; variant < kLinearStartVariants; ++variant) {
        LinearStart linear(delayed.model(), task_.sensors.measured(), samples.size(), variant);
        if (!linear.fit(delayed.delay_line(), delayed.dt(), samples, 0)) continue;
        Solution start = with_network(from, linear.theta());
        start.horizon = horizon;
        Staged tried = improve(start);
        if (!best || tried.loss < best->loss) best = std::move(tried);
      }
      require(best.has_value(), "the log is too short to start a network with {} states", states_);
      return best.value();
    };
    const int horizon = first_horizon(), shortest = fitter_.shortest_horizon_;
    const Staged stable = best_for(horizon);
    if (stable.misfit < kUselessMisfit || horizon <= shortest) return stable;
    const Staged brief = best_for(std::min(2 * shortest, horizon));
    return brief.misfit < kUnstableMisfit &&
                   brief.next_amplification > kUnstableGrowth * brief.amplification
               ? brief
               : stable;
  }

  /// Finds the measured states that no rate need read, such as the position of a drive, and takes
  /// them out of the linear model. The least false slope in such a state makes a free run drift.
  std::vector<int> isolate_integrals(Staged& linear) const {
    std::vector<int> integrals;
    if (linear.solution.horizon <= kLongWindow * fitter_.shortest_horizon_ ||
        linear.amplification < kRemembered) {
      return integrals;
    }
    const double most = kIntegralRatio * linear.loss;
    for (const int k : task_.sensors.measured()) {
      Solution start = linear.solution;
      network_.part(start.theta, kLinear).col(k).setZero();
      Staged tried = improve(start);
      if (!(tried.loss < most)) continue;
      integrals.push_back(k);
      linear = std::move(tried);
    }
    return integrals;
  }

  /// Measures a fit on the same rows as every other.
  [[nodiscard]] Candidate judged(const Solution& solution, const WeightPrior* prior) const {
    Vector gradient, deviations = stage_for(solution, prior).deviations;
    const auto learned = static_cast<int>(deviations.size());
    Shooting::Setup setup = fitter_.setup(solution);
    setup.learned = learned;
    Shooting problem(setup, task_.log,
                     thin(fitter_.windows(solution.horizon, solution.delay), kJudgedRows));
    Candidate result{solution, prior};
    result.loss = problem.fit_starts(solution.theta.head(learned), kNewStartIterations);
    result.solution.trajectory = std::make_shared<Trajectory>(problem.trajectory());
    result.errors = problem.independent_errors();
    for (const int i : network_.unread_weights(solution.theta.head(learned))) deviations[i] = 0;
    Matrix precision;
    problem.normal_equations(gradient, precision);
    // In units of the prior's.
    precision = result.errors / (2 * result.loss + 1e-30) * deviations.asDiagonal() * precision *
                deviations.asDiagonal();
    precision.diagonal() = (1 + 1e-10) * precision.diagonal().array() + 1;
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(precision);
    Matrix root = Matrix::Identity(learned, learned);
    factor.matrixL().solveInPlace(root);
    result.freedom = factor.info() == Eigen::Success ? learned - root.squaredNorm() : learned;
    return result;
  }

  /// Replaces the best with a freer fit, if that is worth it by Akaike's criterion.
  bool challenge(Candidate& best, const Solution& solution, const WeightPrior& prior,
                 double ratio) const {
    Candidate freer = judged(solution, &prior);
    const double gain = std::log(best.loss / freer.loss);
    const double least = best.prior == nullptr ? 0 : std::log(ratio) + 2 / std::sqrt(freer.errors);
    const bool wins = gain > least && freer.errors * gain > 2 * (freer.freedom - best.freedom);
    if (wins) best = std::move(freer);
    return wins;
  }

  /// The first fit of new units. They are held near their drawn weights, since a pull to zero would
  /// flatten them before they are of any use.
  [[nodiscard]] Solution open_units(const Form& form) const {
    Solution start = form.linear;
    draw_units(StateSpace::of(fitter_.model_).value(), form.draws, start.theta);
    auto weights = network_.part(start.theta, kHidden);
    for (const int j : form.unread) weights.col(j).setZero();
    for (int i = 0; i < weights.rows(); ++i) {
      weights.row(i) *= std::pow(kSharpest, (i + 0.5) / static_cast<double>(weights.rows()));
    }
    Stage stage = stage_for(start, &kLoose);
    stage.origin = start.theta.head(stage.learned);
    return fitter_.run(stage, start).solution;
  }

  /// A prior weighs as much as the errors at the start, so it is weighed again while they plunge.
  [[nodiscard]] Staged loosen(Staged fitted) const {
    for (int round = 0; round < kMostRounds; ++round) {
      const double before = fitted.loss;
      fitted = improve(fitted.solution, &kLoose);
      if (!(kPlunge * fitted.loss < before)) break;
    }
    return fitted;
  }

  /// Fits a form from one more draw of its units.
  void draw(Form& form) const {
    Staged firm = improve(open_units(form), &kFirm);
    Staged loose = loosen(firm);
    if (form.draws == 0 || firm.loss < form.firm.loss) form.firm = std::move(firm);
    if (form.draws == 0 || loose.loss < form.loose.loss) form.loose = std::move(loose);
    ++form.draws;
  }

  /// A linear fit has false states, and a form may be unable to leave them where a freer one can.
  /// So it starts again from that one's fit. Returns whether it then holds its own.
  bool catches_up(Form& form, const Candidate& freer, double ratio) const {
    Staged start{.solution = freer.solution, .misfit = 1, .loss = HUGE_VAL};
    for (const int i : network_.unread_weights(form.loose.solution.theta)) {
      start.solution.theta[i] = 0;
    }
    Staged tried = loosen(std::move(start));
    Candidate simpler = judged(tried.solution, &kLoose);
    if (challenge(simpler, freer.solution, *freer.prior, ratio)) return false;
    if (tried.loss < form.loose.loss) form.loose = std::move(tried);
    return true;
  }

  [[nodiscard]] Solution add_units(const Staged& linear) const {
    Staged integrating = linear;
    const std::vector<int> integrals = isolate_integrals(integrating);
    std::vector<Form> forms{{integrating.solution, integrals}};
    for (int j = 0; j < fitter_.model_.inputs(); ++j) forms[0].unread.push_back(states_ + j);
    if (fitter_.model_.inputs() > 0) forms.push_back({integrating.solution, integrals});
    if (!integrals.empty()) forms.push_back({linear.solution, {}});

    // A short log is fitted quickly, and its fit depends most on the first weights.
    const auto draws =
        std::clamp<std::int64_t>(kDrawnRows / count_steps(fitter_.blocks_), 1, kMostDraws);
    Candidate best = judged(integrating.solution, nullptr);
    Form* chosen = nullptr;
    const double form_ratio = integrals.empty() ? kFreerRatio : kFreerRatioWithIntegral;
    for (Form& form : forms) {
      while (form.draws < std::min(draws, kTrialDraws)) draw(form);
      const auto ratio = [&] { return chosen == &form ? kFreerRatio : form_ratio; };
      if (challenge(best, form.firm.solution, kFirm, ratio())) chosen = &form;
      if (challenge(best, form.loose.solution, kLoose, ratio())) chosen = &form;
    }
    if (chosen == nullptr) return finish(best.solution, nullptr);
    while (chosen != forms.data() && catches_up(chosen[-1], best, form_ratio)) --chosen;
    while (chosen->draws < draws) draw(*chosen);
    best = judged(chosen->firm.solution, &kFirm);
    challenge(best, chosen->loose.solution, kLoose, kFreerRatio);
    Solution result = finish(best.solution, best.prior);
    result.linear = std::make_shared<Solution>(linear.solution);
    return result;
  }

  const Fitter& fitter_;
  const FitTask& task_;
  StateSpace network_;
  int states_, linear_size_;
};

Solution Fitter::refit_network(const Solution& fitted) const {
  const auto learned = static_cast<int>(fitted.deviations.size());
  Vector origin = fitted.theta.head(learned);
  origin.tail(learned - StateSpace::of(model_).value().offset(StateSpace::kHidden)).setZero();
  return run({fitted.horizon, true, learned, fitted.deviations, origin, iterations_}, fitted)
      .solution;
}

Solution Fitter::fit_network(const Solution& from) const { return NetworkFit(*this).fit(from); }

}  // namespace flexplore::detail
