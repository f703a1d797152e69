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

void Explorer::warm_start(MatrixIn points) {
  detail::Exploration& run = *state_->run;
  const int d = run.model.states();
  const int m = run.model.inputs();
  detail::require_shape("points", points, points.rows(), d + m);
  detail::require(points.allFinite(), "points has a value that is not finite");
  // Each point counts as if its input had been held for long, which suits every delay.
  const detail::Pairing& pairing = run.paired.pairing();
  Vector row = Vector::Constant(run.paired.columns(), pairing.first + pairing.count);
  Matrix rate(1, d);
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    row.head(d) = points.row(i).head(d);
    row.segment(d, pairing.count * m) =
        points.row(i).tail(m).transpose().replicate(pairing.count, 1);
    run.paired.predict(detail::as_row(row), rate);
    run.paired.features(detail::as_row(row), run.features);
    if (!rate.allFinite() || !detail::GramInverse::can_take(run.features)) continue;
    run.information.add(run.features);
    run.training->remember(run.context(), row, rate.transpose());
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
bool Explorer::information_is_exact() const { return state_->run->information.is_exact(); }

}  // namespace flexplore
