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
  const detail::Exploration& run = *state_->run;
  const int p = reading_size(), m = run.model.inputs();
  detail::require_shape("points", points, points.rows(), p + m);
  detail::require(run.has_sensors || points.allFinite(), "points has a value that is not finite");
  Log log{{"", std::vector<std::string>(p), std::vector<std::string>(m)}};
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    log.times.push_back(static_cast<double>(i) * run.options.dt);
    for (int j = 0; j < p + m; ++j) log.values.push_back(points(i, j));
  }
  warm_start_from(log);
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
  state_->run->reviewed = {};
  state_->run->estimator->warm_start(log);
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
bool Explorer::has_sensors() const { return state_->run->has_sensors; }

int Explorer::reading_size() const { return state_->run->estimator->sensors().size(); }

std::vector<double> Explorer::state() const {
  const Vector x = state_->run->observer.state();
  return {x.begin(), x.end()};
}

Safety Explorer::safety() const {
  return state_->run->safety ? state_->run->safety->status() : Safety{};
}

bool Explorer::information_is_exact() const { return state_->run->information.is_exact(); }

}  // namespace flexplore
