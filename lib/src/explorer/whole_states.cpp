// Learning from readings of the whole state.

#include <Eigen/Cholesky>
#include <algorithm>

#include "estimate/delay_search.hpp"
#include "estimate/learners/training.hpp"
#include "estimate/online_filter.hpp"
#include "estimate/regression_errors.hpp"
#include "explorer/exploration.hpp"
#include "explorer/stream.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A regression finds its way from any start, where a filter needs one that is roughly right. By
/// this many samples it has, and its bias is still small beside its errors.
constexpr int kRegressedSamples = 100;
/// A goal may be met sooner than that, and only the filter can tell.
constexpr int kRegressedForGoal = 2 * kFewestSamples;
/// The first guess of a step's error, as a share of its change.
constexpr double kFirstStepError = 0.1;
/// A plant is at rest while the last dozen or so samples have each taught less than this share of
/// what an ordinary one teaches of a single parameter.
constexpr double kRestingShare = 0.1, kRestRate = 0.1;

/// The learner regresses rates on states, and the policy goes by that regression's M. Noise in the
/// states biases it, so Gauss-Newton on a physical model goes on by the prediction error method.
/// Under any other learner, a goal has that method run in the shadow, with parameters of its own.
class WholeStates final : public Estimator {
 public:
  explicit WholeStates(Exploration& run)
      : run_(run),
        d_(run.model.states()),
        sensors_(run.model, every_state(run.model), run.options.angles),
        prior_(run.model, run.bounds, d_, run.options.noise),
        samples_(record_capacity(run.options, run.delayed.columns() + d_), run.delayed.columns(),
                 d_),
        previous_(Vector::Zero(run.delayed.columns())),
        newest_(previous_),
        predicted_(1, d_) {
    const Learning learning{run.options, run.delayed, run.information, run.bounds,
                            run.survey.get()};
    training_ = std::visit([&](const auto& choice) { return make_training(choice, learning); },
                           run.options.learner);
    if (run.delayed.delay_line().open) delay_search_.emplace(run.delayed, run.recent.capacity());
    if (run.model.parameter_count() > kMostFiltered) return;
    gives_way_ = std::holds_alternative<learner::GaussNewton>(run.options.learner) &&
                 !run.options.regularization && run.options.smoothing == 1 &&
                 run.options.forgetting == 1 && !has_weights(run.model);
    if (gives_way_ || (run.options.until && !is_network(run.model)))
      filtering_ = std::make_unique<Filtering>(*this);
  }

  [[nodiscard]] const Sensors& sensors() const override { return sensors_; }
  OnlineFilter* filter() override { return filtering_ ? &filtering_->filter : nullptr; }
  [[nodiscard]] bool can_plan() const override { return true; }
  [[nodiscard]] bool should_learn() const override {
    return run_.steps > run_.options.smoothing + run_.delayed.delay_line().depth();
  }

  std::shared_ptr<Policy> make_policy(const Parts& parts) override {
    return std::visit([&](const auto& choice) { return detail::make_policy(choice, parts); },
                      run_.options.policy);
  }

  void follow(VectorIn reading, const Feedback& feedback, StepReport& report) override {
    const Observer::Verdict verdict = run_.observer.follow(reading, feedback.applied);
    has_learned_ = report.learned = verdict == Observer::Verdict::ready && learn();
    report.rejected = verdict != Observer::Verdict::waiting && !report.learned;
    previous_.swap(newest_);
    note_newest();
    // Rest would push out what is worth keeping. This sample's own error has no say in that.
    const bool keeps =
        !report.rejected && run_.history.covers(run_.delayed.delay_line()) && pace_ > kRestingShare;
    if (keeps && is_linked_ == 0) record(previous_, 0);
    if (keeps) record(newest_, run_.options.dt);
    is_linked_ = keeps ? 1 : 0;
  }

  void jump(VectorIn reading) override {
    run_.observer.jump(reading);
    note_newest();
    is_linked_ = 0;
  }

  double add_information() override {
    double gain = 0;
    if (std::exchange(has_learned_, false)) {
      run_.information.forget();
      gain = add_to_information(run_.observer.point(), run_.observer.rate());
      run_.recent.push(run_.observer.point(), run_.observer.rate());
      // An ordinary sample gains 1 / (2 t) for each parameter.
      const double pace = std::min(2 * gain * static_cast<double>(run_.steps), 1.0);
      if (run_.options.forgetting == 1) pace_ += kRestRate * (pace - pace_);
      improve();
    }
    if (run_.bounds.any()) run_.keep_bounds();
    return gain;
  }

  /// Each point counts as if its input had been held for long, which suits every delay.
  void warm_start(const Log& log) override {
    const int m = run_.model.inputs();
    const DelayLine& delay_line = run_.delayed.delay_line();
    Vector row = Vector::Constant(run_.delayed.columns(), delay_line.first + delay_line.count);
    Matrix rate(1, d_);
    for (Eigen::Index i = 0; i < log.points().rows(); ++i) {
      const Vector point = log.points().row(i);
      if (point.hasNaN()) continue;
      require(point.allFinite(), "points has a value that is not finite");
      row.head(d_) = point.head(d_);
      row.segment(d_, delay_line.count * m) = point.tail(m).replicate(delay_line.count, 1);
      run_.delayed.predict(as_row(row), rate);
      if (rate.allFinite() && remember(row, rate.transpose())) is_warm_ = 1;
    }
    if (stage_ == kFiltering) start_filter();
  }

  /// Layers that are taken apart count each transition several times, so their leverages cannot
  /// tell how far a fit's residuals are too small. Errors before learning need no such allowance.
  Vector noise_variances() override {
    if (run_.survey) return run_.survey->units().noise_variances();
    return residual_variances(run_.delayed, run_.information, run_.recent);
  }

  Posterior own_posterior() override {
    if (stage_ == kFiltering) {
      return posterior(run_.model, information_in(filtering_->information, prior_.held), prior_);
    }
    // Averaged transitions overlap, so only one in `smoothing` is independent.
    return {regression_estimates(run_.delayed, run_.information, run_.recent,
                                 run_.options.smoothing * noise_variances())};
  }

  std::optional<Evidence> evidence() override {
    if (samples_.size() < kFewestSamples) return std::nullopt;
    // What a regression knows beyond the record is biased by more than its errors show.
    const bool gives_errors =
        stage_ == kFiltering ? filtering_->filter.has_only_record() : is_warm_ == 0;
    Evidence result{{run_.delayed, sensors_, samples_, prior_, run_.options.forgetting},
                    {run_.model.parameters(), d_, d_, run_.delay()},
                    gives_errors};
    result.experiment.guess_from_readings(result.start);
    if (stage_ == kFiltering || is_shadowed_ != 0) result.start = filtering_->filter.belief().at;
    return result;
  }

  void serialize(Stream& stream) override { training_->serialize(stream); }

  void read_without_layers(Stream& stream, GramInverse& older) override {
    const Learning learning{run_.options, run_.delayed, older, run_.bounds};
    const std::unique_ptr<Training> training = std::visit(
        [&](const auto& choice) { return make_training(choice, learning); }, run_.options.learner);
    older.serialize(stream);
    if (run_.began_with_bounds) skip_state_guard(run_.options.limits, run_.model, stream);
    training->serialize(stream);
    const Transitions& kept = training->memory() != nullptr ? *training->memory() : run_.recent;
    for (int i = 0; i < kept.size(); ++i) {
      const Vector z = kept.points().row(i), rate = kept.rates().row(i);
      run_.survey->try_out(z, rate);
      remember(z, rate);
    }
  }

  void serialize_record(Stream& stream, const Transitions& older) override {
    if (stream.version() < 3) return rebuild_record(older);
    stream.optional(fmt::format("{} samples", samples_.capacity()),
                    [&] { samples_.serialize(stream); });
    stream.numbers(newest_);
    stream.number(pace_);
    for (int* flag : {&is_linked_, &is_warm_}) stream.integer(*flag, 0, 1);
    stream.integer(stage_, kRegressing, gives_way_ ? kFiltering : kRegressingForGood);
    is_linked_ = std::min(is_linked_, samples_.size());
    const auto serialize_filter = [&] {
      prior_.serialize(stream);
      filtering_->information.serialize(stream);
      filtering_->filter.serialize_counts(stream);
      filtering_->filter.serialize(stream);
    };
    if (stage_ == kFiltering) return serialize_filter();
    stream.optional(needs_shadow() ? "shadow" : "", [&] {
      stream.integer(is_shadowed_, 0, 1);
      if (is_shadowed_ != 0) serialize_filter();
    });
  }

 private:
  enum Stage : std::uint8_t { kRegressing, kRegressingForGood, kFiltering };

  struct Filtering {
    explicit Filtering(WholeStates& owner)
        : information(dense_information(owner.run_.model, owner.run_.options.forgetting)),
          filter({owner.run_.delayed, owner.sensors_, owner.prior_.held}, owner.prior_,
                 owner.samples_, information, 0),
          root(information.dimension(), information.dimension()),
          covariance(root),
          column(root.rows()),
          lent(root.rows()),
          step_variances(owner.d_) {}

    GramInverse information;
    OnlineFilter filter;
    Matrix root, covariance;
    Vector column, lent, step_variances;
  };

  void note_newest() {
    newest_.head(d_) = run_.observer.state();
    run_.history.write_row(run_.delayed.delay_line(), newest_.tail(newest_.size() - d_));
  }

  void record(VectorIn point, double duration) {
    if (stage_ != kFiltering && is_shadowed_ == 0)
      return samples_.push(point, point.head(d_), duration);
    with_filter([&](OnlineFilter& filter) {
      filter.record(point, point.head(d_), duration);
      filter.take();
    });
  }

  [[nodiscard]] bool needs_shadow() const {
    return filtering_ && run_.options.until && !(gives_way_ && stage_ != kRegressingForGood);
  }

  /// A filter in the shadow only borrows the model and the delay.
  template <class Call>
  void with_filter(const Call& call) {
    OnlineFilter& filter = filtering_->filter;
    if (is_shadowed_ == 0) return call(filter);
    const double delay = run_.delay();
    filtering_->lent = run_.model.parameters();
    run_.model.set_parameters(filter.belief().at.theta);
    run_.delayed.set_delay(filter.belief().at.delay);
    call(filter);
    run_.model.set_parameters(filtering_->lent);
    run_.delayed.set_delay(delay);
  }

  /// False if the transition cannot go into M. Layers need no features.
  bool find_features(VectorIn z, VectorIn rate) {
    if (run_.survey && !run_.survey->predicts(z, rate)) return false;
    if (run_.survey && run_.layering.others.empty()) return true;
    run_.delayed.features(as_row(z), run_.features);
    return GramInverse::can_take(run_.features);
  }

  double add_to_information(VectorIn z, VectorIn rate) {
    const double gain = run_.survey ? run_.survey->add(z, rate, run_.generator) : 0;
    return gain + run_.information.add_outside_layers(run_.features);
  }

  /// Takes a transition that the weights fit already.
  bool remember(VectorIn z, VectorIn rate) {
    if (!find_features(z, rate)) return false;
    add_to_information(z, rate);
    training_->remember(run_.context(), z, rate);
    return true;
  }

  bool learn() {
    const Observer& observer = run_.observer;
    if (run_.goal && is_network(run_.model)) {
      run_.delayed.predict(as_row(observer.point()), predicted_);
      for (int k = 0; k < d_; ++k)
        run_.goal->note_prediction(k, observer.rate()[k] - predicted_(0, k), observer.rate()[k]);
    }
    if (run_.survey) run_.survey->try_out(observer.point(), observer.rate());
    const auto train = [&] {
      return training_->learn(run_.context(), observer.point(), observer.rate());
    };
    if (stage_ != kFiltering && !run_.survive(train)) return false;
    if (find_features(observer.point(), observer.rate())) return true;
    run_.model.set_parameters(run_.theta_before);
    return false;
  }

  void improve() {
    if (stage_ == kFiltering || is_shadowed_ != 0) {
      prior_.expects_disturbances = run_.limits.has_had_nominal();
      with_filter([](OnlineFilter& filter) { filter.improve(); });
    }
    if (stage_ == kFiltering) return;
    const Transitions& recent = run_.recent;
    if (delay_search_) {
      delay_search_->keep_up(run_.delayed, {recent.points(), recent.rates()}, run_.steps);
    }
    training_->conclude(run_.context(), run_.features);
    const bool takes_over = gives_way_ && stage_ == kRegressing;
    const int regressed = takes_over && run_.options.until ? kRegressedForGoal : kRegressedSamples;
    if (samples_.size() < std::min(regressed, samples_.capacity() / 2)) return;
    if (takes_over) start_filter();
    if (needs_shadow() && is_shadowed_ == 0) start_shadow();
  }

  /// From the learner's parameters, and the variances of a step's error.
  void restart_filter() {
    Hypothesis& hypothesis = filtering_->filter.belief().at;
    hypothesis.theta = run_.model.parameters();
    hypothesis.delay = run_.delay();
    prior_.centre_on(hypothesis.theta, run_.first_theta);
    guess_noise(samples_, filtering_->step_variances, prior_, hypothesis);
    filtering_->filter.restart(newest_.head(d_));
  }

  void start_shadow() {
    is_shadowed_ = 1;
    filtering_->step_variances = std::pow(kFirstStepError * run_.options.dt, 2) *
                                 run_.recent.rates().cwiseAbs2().colwise().mean().transpose();
    restart_filter();
  }

  /// The live filter begins with what the regression knows, until a pass has replaced that. What a
  /// warm start has told is in no sample, so after one the passes build on the regression too.
  void start_filter() {
    auto& [information, filter, root, covariance, column, lent, variances] = *filtering_;
    stage_ = kFiltering;
    // Gauss-Newton weighs each rate by its error.
    variances = (run_.options.dt * run_.information.weights().cwiseInverse()).cwiseAbs2();
    restart_filter();

    // With M^-1 = L L', M is the sum of the squares of the columns of L^-T.
    root.setZero();
    for (int j = 0; j < run_.information.dimension(); ++j) {
      column = Vector::Unit(column.size(), j);
      run_.information.from_white(column, root.col(j));
    }
    covariance = root.lazyProduct(root.transpose());
    for (double& variance : covariance.diagonal()) variance = variance > 0 ? variance : 1e60;
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(covariance);
    for (Eigen::Index j = 0; j < column.size() && factor.info() == Eigen::Success; ++j) {
      column = Vector::Unit(column.size(), j);
      factor.matrixU().solveInPlace(column);
      if (GramInverse::can_take(column)) information.add(column);
    }
    if (is_warm_ != 0) filter.rebase();
  }

  /// Such a run goes on as it would have in its own release.
  void rebuild_record(const Transitions& older) {
    stage_ = kRegressingForGood;
    for (const Transitions* kept : {&older, &std::as_const(run_.recent)}) {
      for (int i = 0; i < kept->size(); ++i) {
        previous_ = kept->points().row(kept->row_of(i));
        if (!previous_.head(d_).isApprox(newest_.head(d_), 1e-9) || i == 0) record(previous_, 0);
        newest_ = previous_;
        newest_.head(d_) += run_.options.dt * kept->rates().row(kept->row_of(i)).transpose();
        record(newest_, run_.options.dt);
      }
    }
    note_newest();
  }

  Exploration& run_;
  int d_;
  Sensors sensors_;
  Prior prior_;
  Samples samples_;
  std::unique_ptr<Training> training_;
  std::optional<DelaySearch> delay_search_;
  std::unique_ptr<Filtering> filtering_;  ///< null if it never runs
  /// The last two readings, each with the inputs that led to it.
  Vector previous_, newest_;
  Matrix predicted_;
  bool gives_way_ = false;  ///< the filter takes over from the learner
  int is_shadowed_ = 0;
  double pace_ = 1;  ///< what the latest samples have taught, over what an ordinary one does
  int stage_ = kRegressing;
  int is_linked_ = 0;  ///< the record ends with the last reading
  int is_warm_ = 0;
  bool has_learned_ = false;
};

}  // namespace

std::unique_ptr<Estimator> whole_state_estimator(Exploration& run) {
  return std::make_unique<WholeStates>(run);
}

}  // namespace flexplore::detail
