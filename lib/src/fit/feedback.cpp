#include "fit/feedback.hpp"

#include <cmath>

#include "estimate/evidence.hpp"
#include "estimate/information/eigen_pairs.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

/// An input that is held for a period is as far from its next value as that is from the state's.
/// So an input of its own shows a mix about equally at both ends of the period, and not a tenth as
/// much at its start. This is the square of that.
constexpr double kHiddenByLaw = 0.01;

}  // namespace

bool discount_control_law(const Experiment& experiment, Matrix& information) {
  const Model& model = experiment.dynamics.model();
  const int d = model.states(), m = model.inputs(), n = model.parameter_count();
  if (m == 0 || has_weights(model)) return false;
  const Experiment part = experiment.thinned(experiment.quick_samples(1));
  const Samples& samples = part.samples;
  Dynamics plain = Dynamics(model, Integrator::euler, experiment.dynamics.dt()).unpacked();
  // The features of each period's input, with the state at its start and at its end.
  std::array<Matrix, 2> features;
  for (const int end : {0, 1}) {
    Matrix points(samples.size(), d + m);
    int count = 0;
    for (int t = 1; t < samples.size(); ++t) {
      if (samples[t].is_jump() || samples[t - 1].is_jump()) continue;
      points.row(count++) << samples[t - 1 + end].point.head(d).transpose(),
          experiment.dynamics.delay_line().mean_input(samples[t].point, d, m).transpose();
    }
    if (count <= n) return false;
    features.at(end).resize(n, count * d);
    plain.features(points.topRows(count), features.at(end));
    for (const int i : experiment.prior.held) features.at(end).row(i).setZero();
  }
  auto& [early, late] = features;
  if (!early.allFinite() || !late.allFinite()) return false;
  // In units in which no parameter and no rate counts for more than another.
  for (int k = 0; k < d; ++k) {
    const auto columns = Eigen::seq(k, Eigen::last, d);
    const double size =
        (experiment.prior.deviations.asDiagonal() * late(Eigen::all, columns)).norm();
    for (Matrix& side : features) side(Eigen::all, columns) /= size + 1e-300;
  }
  const Vector scales = late.rowwise().norm().cwiseMax(1e-150).cwiseInverse();
  for (Matrix& side : features) side = scales.asDiagonal() * side;

  // A mix that neither end shows is not identified anyway.
  const auto [sizes, axes] = eigen_pairs(late * late.transpose());
  const Eigen::Index seen = (sizes.array() > 1e-12).count();
  if (seen == 0) return false;
  const Matrix white =
      axes.rightCols(seen) * sizes.tail(seen).cwiseSqrt().cwiseInverse().asDiagonal();
  const Matrix shown = white.transpose() * early;
  const auto [shares, mixes] = eigen_pairs(shown * shown.transpose());
  for (Eigen::Index k = 0; k < seen && shares[k] < kHiddenByLaw; ++k) {
    const Vector mix = scales.cwiseProduct(white * mixes.col(k)), pull = information * mix;
    if (const double known = mix.dot(pull); known > 0)
      information -= pull * pull.transpose() / known;
  }
  return shares[0] < kHiddenByLaw;
}

bool answers_readings(const Experiment& experiment, const Fit& fit) {
  const Samples& samples = experiment.samples;
  const int d = experiment.dynamics.model().states(), m = experiment.dynamics.model().inputs();
  const DelayLine& delay_line = experiment.dynamics.delay_line();
  // The input of a row is this many samples later in the line.
  const int lag = delay_line.lag(), column = delay_line.column_of(lag, d, m);
  for (int j = 0; j < m; ++j) {
    for (const auto& innovations : fit.innovations.rowwise()) {
      double sum = 0, squares = 0;
      for (int t = 0; t + lag + 1 < samples.size(); ++t) {
        const double product = innovations[t] * (samples[t + lag + 1].point[column + j] -
                                                 samples[t + lag].point[column + j]);
        if (std::isnan(product) || samples[t + lag + 1].is_jump()) continue;
        sum += product;
        squares += product * product;
      }
      if (sum * sum > kEvidence * squares) return true;
    }
  }
  return false;
}

std::string feedback_warning() {
  return "the input follows the readings, and such feedback is the likely cause of what is not "
         "identified; step the set point, or add a dither to the input";
}

}  // namespace flexplore::detail
