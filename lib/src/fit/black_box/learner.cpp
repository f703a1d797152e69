// The built-in model is fitted by its prediction errors: first its linear part, and then with units
// under a prior that the evidence sets. A model that is only near the plant runs freely with less
// error if that is what it was fitted for. So each of the two may have a rival without a noise
// model, and the held-out rows decide.

#include "fit/black_box/learner.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/evidence.hpp"
#include "estimate/linear_start.hpp"
#include "estimate/model_checks.hpp"
#include "fit/black_box/free_runs.hpp"
#include "fit/black_box/linear_fit.hpp"
#include "fit/black_box/structure.hpp"
#include "fit/black_box/units.hpp"
#include "fit/first_fit.hpp"
#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail::black_box {
namespace {

/// All choices are made on rows that take about so many products in an iteration, but on no fewer
/// than these, unless they have so many readings for each value. Only the winner sees the rest.
constexpr double kChoosingProducts = 1.2e8, kFewestChoosingRows = 3000, kReadingsForValue = 40;
constexpr int kChoosingPiece = 2048;

class Learner {
 public:
  Learner(const Fitter& fitter, const HeldOut& held)
      : fitter_(fitter),
        task_(fitter.task()),
        held_(held),
        network_(StateSpace::of(task_.model).value()),
        timing_(first_timing()),
        blocks_(choosing_blocks()),
        record_(record_for(blocks_)),
        effort_{.iterations = task_.options.iterations,
                .progress = [this](int horizon, double loss,
                                   const Vector& theta) { report(horizon, loss, theta); }},
        horizons_{fitter.shortest_horizon(), task_.horizon, task_.options.horizon.has_value()} {}

  [[nodiscard]] Learned learn(const Windows& all) const {
    const Predictor linear = fit_linear_part();
    const bool is_white = whiteness_of(linear.innovations).is_white;
    const bool has_units = network_.part(record_.low, kOut) != network_.part(record_.high, kOut);
    const std::vector<Predictor> draws =
        has_units ? fit_units(record_, linear, timing_.theta, !is_white, effort_)
                  : std::vector<Predictor>();

    Candidate best{{linear}, reach_of(record_, linear, horizons_)};
    Candidate free;
    if ((!is_white || !draws.empty()) && !needs_noise_model(record_, linear))
      free = fit_free_runs(record_, best, horizons_, effort_);
    if (!is_white) challenge(best, free, 1);
    const auto best_linear = std::make_shared<Solution>(solution_of(best));
    if (!draws.empty()) free = challenge_with_units(best, draws, linear, free);

    Learned result{solution_of(best), solution_of(best)};
    if (count_steps(all) > count_steps(blocks_)) {
      Candidate whole = refit(best, all);
      // Nothing holds the free run of units that are fitted one step ahead. If more rows have
      // made it worse, it was good by chance.
      if (whole.best().has_gain() && whole.best().has_units(record_) && !free.starts.empty() &&
          std::isfinite(whole.best().cost) && wins(best, whole, 0, {task_.log, all, all}))
        whole = refit(free, all);
      // It has now seen the held-out rows, so only a fit that has gone astray loses there.
      if (std::isfinite(whole.best().cost) && !wins(best, whole, 1, held_))
        result.all = solution_of(best = whole);
    }
    result.covariance = covariance_of(best.best());
    if (best.best().has_units(record_)) {
      result.all.linear = result.fitted.linear = best_linear;
    } else if (has_units) {
      result.notes.emplace_back(
          draws.empty()
              ? "the log shows no need of the units, so the model is linear"
              : "the units did not predict the held-out rows better, so the model is linear");
    }
    return result;
  }

 private:
  using enum StateSpace::Part;

  /// Whoever stops the fit from there finds the model with the weights so far.
  void report(int horizon, double loss, const Vector& theta) const {
    if (!task_.options.progress) return;
    Model model = task_.model;
    try_parameters(model, theta);
    task_.options.progress(horizon, loss);
  }

  [[nodiscard]] Solution first_timing() const {
    const FitOptions& options = task_.options;
    return {.integrator = options.integrator.value_or(remembered_integrator(task_.model)),
            .delay = estimates_delay(task_) ? find_delay(task_.log, joined(fitter_.blocks()),
                                                         options, network_.states(), task_.period)
                                            : given_delay(task_),
            .theta = fitter_.first_parameters()};
  }

  /// The same with and without units, so that both have the same linear start.
  [[nodiscard]] Windows choosing_blocks() const {
    const StateSpace whole(network_.states(), network_.inputs(), StateSpace::kUnits);
    const double products = products_in_step(whole, whole.offset(kOffset), task_.sensors.size());
    const double fewest =
        std::min(kFewestChoosingRows, kReadingsForValue * whole.size() / task_.sensors.size());
    const auto rows = static_cast<std::int64_t>(std::max(kChoosingProducts / products, fewest));
    return thin(cut(joined(fitter_.blocks()),
                    static_cast<int>(std::min<std::int64_t>(kChoosingPiece, rows / 4))),
                rows);
  }

  [[nodiscard]] Record record_for(const Windows& blocks) const {
    const Windows rows = with_known_inputs(joined(blocks), timing_.delay);
    require(!rows.empty(), "the delay of {:.4g} rows is longer than every unbroken part of the log",
            timing_.delay);
    Record record =
        record_of(task_.log, rows, task_.options, network_, timing_.delay, task_.period);
    record.low = task_.bounds.low();
    record.high = task_.bounds.high();
    if (timing_.integrator != Integrator::euler) record.dynamics = fitter_.dynamics(timing_);
    return record;
  }

  /// A model that has been fitted before starts from there, if it can follow this log.
  [[nodiscard]] Predictor fit_linear_part() const {
    Predictor linear;
    if (!network_.is_blank(timing_.theta))
      linear = fit_linear(record_, linear_predictor(record_, timing_.theta), effort_);
    if (std::isinf(linear.cost)) linear = fit_linear(record_, kLinearStartVariants, effort_);
    require(std::isfinite(linear.cost), "the log is too short to start a network with {} states",
            network_.states());
    return linear;
  }

  /// Units whose evidence is clear need only do better on the held-out rows. Others must do so by
  /// a standard error, and without a noise model they must also have something to mend. Returns
  /// those without a noise model, if there can be any.
  Candidate challenge_with_units(Candidate& best, const std::vector<Predictor>& draws,
                                 const Predictor& linear, const Candidate& free_linear) const {
    const bool is_white = whiteness_of(linear.innovations).is_white;
    bool is_clear = evidence_for(draws[0], linear) > kEvidence;
    const Candidate units{draws, reach_of(record_, draws[0], horizons_)};
    challenge(best, {{draws[0]}, units.horizon}, is_clear ? 0 : 1);
    if (needs_noise_model(record_, draws[0])) return {};
    Candidate free = fit_free_runs(record_, units, horizons_, effort_);
    if (!free_linear.starts.empty() && free.horizon >= free_linear.horizon)
      is_clear = is_clear || evidence_for(free.best(), free_linear.best()) > kEvidence;
    if (is_clear || !is_white) challenge(best, free, is_clear ? 0 : 1);
    return free;
  }

  void challenge(Candidate& best, const Candidate& rival, double margin) const {
    if (!rival.starts.empty() && std::isfinite(rival.best().cost) &&
        wins(rival, best, margin, held_))
      best = rival;
  }

  /// Whether the rival's errors on these rows are smaller by this many standard errors. They
  /// are those of whole free runs, unless neither model can follow these.
  [[nodiscard]] bool wins(const Candidate& rival, const Candidate& best, double margin,
                          const HeldOut& rows) const {
    const Vector spreads = network_.part(best.best().theta, kSpread).col(0)(record_.measured);
    std::array<Matrix, 2> squares;
    std::array<Vector, 2> means;
    for (const int horizon : {0, std::max(rival.horizon, best.horizon)}) {
      for (const int i : {0, 1}) {
        const Matrix errors =
            held_out_errors(fitter_, solution_of(i == 0 ? best : rival), rows, horizon);
        const auto is_missing = errors.array().isNaN();
        squares.at(i) = is_missing.select(0, spreads.cwiseInverse().asDiagonal() * errors)
                            .cwiseAbs2()
                            .cwiseMin(1e100);
        means.at(i) = squares.at(i).rowwise().sum().array() /
                      (!is_missing).cast<double>().rowwise().sum().max(1.0);
      }
      if (std::min(means[0].mean(), means[1].mean()) < 1) break;
    }
    if (means[0].maxCoeff() > kRunAway) return means[1].maxCoeff() < kRunAway;
    const Vector weights = (means[0] + means[1]).cwiseMax(1e-100).cwiseInverse();
    Matrix gains = weights.transpose() * (squares[0] - squares[1]);
    const double gain = gains.mean();
    gains.array() -= gain;
    return gain >
           margin * gains.norm() * std::sqrt(memory_of(gains)) / static_cast<double>(gains.size());
  }

  /// On a short log, the further rows may favour another start.
  [[nodiscard]] Candidate refit(Candidate candidate, const Windows& all) const {
    const Record record = record_for(all);
    const bool is_thinned = count_steps(blocks_) < count_steps(fitter_.blocks());
    if (is_thinned) candidate.starts.resize(1);
    for (Predictor& start : candidate.starts)
      start.states = record.states_from(record_, start.states);
    const bool is_whole = !is_thinned && candidate.horizon == horizons_.longest_in(record_);
    const int horizon = candidate.best().has_gain() ? kLongestPiece
                        : is_whole                  ? horizons_.longest_in(record)
                                                    : candidate.horizon;
    improve_all(record, cut(record.windows, horizon), candidate.starts, effort_);
    if (is_whole && !candidate.best().has_gain()) candidate.horizon = horizon;
    return candidate;
  }

  [[nodiscard]] Solution solution_of(const Candidate& candidate) const {
    Solution solution = timing_;
    solution.theta = candidate.best().theta;
    solution.converged = candidate.best().converged;
    solution.horizon = candidate.horizon;
    solution.trajectory = typical_states(network_, solution.theta);
    return solution;
  }

  /// A linear weight that has faded is not known to be zero, so here its prior is not narrow.
  [[nodiscard]] Matrix covariance_of(const Predictor& predictor) const {
    const int n = predictor.learned;
    Vector deviations = predictor.deviations;
    auto linear = deviations.head(network_.offset(kHidden));
    linear = linear.cwiseMax(1);
    for (int i = 0; i < n; ++i) deviations[i] *= record_.low[i] == record_.high[i] ? 0 : 1;
    Matrix precision = deviations.asDiagonal() * predictor.information * deviations.asDiagonal();
    precision.diagonal() = (1 + 1e-12) * precision.diagonal().array() + 1;
    const Matrix all =
        deviations.asDiagonal() * precision.llt().solve(Matrix(deviations.asDiagonal()));
    Matrix covariance = Matrix::Zero(network_.size(), network_.size());
    covariance.topLeftCorner(n, n) = all.topLeftCorner(n, n);
    return covariance;
  }

  /// A mean square, in spreads.
  static constexpr double kRunAway = 100;

  const Fitter& fitter_;
  const FitTask& task_;
  const HeldOut& held_;
  StateSpace network_;
  Solution timing_;
  Windows blocks_;
  Record record_;
  Effort effort_;
  Horizons horizons_;
};

}  // namespace

Learned learn(const Fitter& fitter, const HeldOut& held, const Windows& all) {
  return Learner(fitter, held).learn(all);
}

}  // namespace flexplore::detail::black_box
