// The explorer's small methods.

#include "explorer/exploration.hpp"
#include "support/require.hpp"

namespace flexplore {

Explorer::Explorer(Model model, const Options& options) {
  auto run = std::make_unique<detail::Exploration>(model, options);
  const Vector rest = run->limits.rest();
  state_ = std::make_unique<State>(State{options, std::move(model), std::move(run), rest});
  state_->run->share_timing();
}

Explorer::Explorer(Explorer&& other) noexcept = default;
Explorer& Explorer::operator=(Explorer&& other) noexcept = default;
Explorer::~Explorer() = default;

void Explorer::lose_sample() { state_->run->sample_lost = 1; }

const Vector& Explorer::withdraw_input() {
  detail::Exploration& run = *state_->run;
  run.history.continue_from(run.held_before);
  run.history.correct(run.held_before);
  lose_sample();
  return state_->input = run.held_before;
}

void Explorer::warm_start(MatrixIn points) {
  detail::Exploration& run = *state_->run;
  const int d = run.model.states();
  const int m = run.model.inputs();
  if (run.estimator) {
    const int p = run.estimator->sensors();
    detail::require_shape("points", points, points.rows(), p + m);
    Log log{{"", std::vector<std::string>(p), std::vector<std::string>(m)}};
    for (Eigen::Index i = 0; i < points.rows(); ++i) {
      log.times.push_back(static_cast<double>(i) * run.options.dt);
      for (int j = 0; j < p + m; ++j) log.values.push_back(points(i, j));
    }
    run.estimator->warm_start(log);
    return;
  }
  detail::require_shape("points", points, points.rows(), d + m);
  detail::require(points.allFinite(), "points has a value that is not finite");
  // Each point counts as if its input had been held for long, which suits every delay.
  const detail::DelayLine& delay_line = run.delayed.delay_line();
  Vector row = Vector::Constant(run.delayed.columns(), delay_line.first + delay_line.count);
  Matrix rate(1, d);
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    row.head(d) = points.row(i).head(d);
    row.segment(d, delay_line.count * m) =
        points.row(i).tail(m).transpose().replicate(delay_line.count, 1);
    run.delayed.predict(detail::as_row(row), rate);
    run.delayed.features(detail::as_row(row), run.features);
    if (!rate.allFinite() || !detail::GramInverse::can_take(run.features)) continue;
    run.information.add(run.features);
    run.training->remember(run.context(), row, rate.transpose());
  }
}

void Explorer::warm_start_from(const Log& log) {
  const std::size_t width = log.columns.states.size() + log.columns.inputs.size();
  detail::require_size("the log's values", std::ssize(log.values),
                       static_cast<Eigen::Index>(log.times.size() * width));
  detail::require(std::ssize(log.columns.states) == reading_size() &&
                      std::ssize(log.columns.inputs) == model().inputs(),
                  "the log has {} readings and {} inputs in a row, expected {} and {}",
                  log.columns.states.size(), log.columns.inputs.size(), reading_size(),
                  model().inputs());
  if (has_sensors()) return state_->run->estimator->warm_start(log);
  for (Eigen::Index i = 0; i < log.points().rows(); ++i) {
    if (!log.points().row(i).hasNaN()) warm_start(log.points().row(i));
  }
}

void Explorer::next_state_into(VectorIn x, VectorIn u, VectorOut next) const {
  detail::Exploration& run = *state_->run;
  detail::require_finite("x", x, run.model.states());
  detail::require_finite("u", u, run.model.inputs());
  run.point << x.transpose(), u.transpose();
  run.planned.advance(run.point, Eigen::Map<Matrix>(next.data(), 1, next.size()));
}

const Model& Explorer::model() const { return state_->model; }
std::int64_t Explorer::steps() const { return state_->run->steps; }
const StepReport& Explorer::last_step() const { return state_->report; }
Integrator Explorer::integrator() const { return state_->run->planned.integrator(); }
double Explorer::delay() const { return state_->run->delay(); }
bool Explorer::has_sensors() const { return state_->run->estimator != nullptr; }

int Explorer::reading_size() const {
  return has_sensors() ? state_->run->estimator->sensors() : model().states();
}

std::vector<double> Explorer::state() const {
  const Vector x = state_->run->observer.state();
  return {x.begin(), x.end()};
}

bool Explorer::information_is_exact() const { return state_->run->information.is_exact(); }

}  // namespace flexplore
