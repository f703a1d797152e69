#include "fit/learned_terms.hpp"

#include <algorithm>
#include <numeric>

#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

constexpr Eigen::Index kCurveBins = 24;

/// The means of both in bins of x that are equally full.
Curve binned(VectorIn x, VectorIn y) {
  std::vector<Eigen::Index> order(x.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](Eigen::Index i) { return x[i]; });
  Curve curve;
  const Eigen::Index bins = std::min(kCurveBins, x.size());
  for (Eigen::Index bin = 0; bin < bins; ++bin) {
    const std::vector rows(order.begin() + bin * x.size() / bins,
                           order.begin() + (bin + 1) * x.size() / bins);
    curve.x.push_back(x(rows).mean());
    curve.y.push_back(y(rows).mean());
  }
  return curve;
}

}  // namespace

std::vector<Curve> learned_terms(const Experiment& experiment, const Names& names) {
  Model model = experiment.dynamics.model();
  if (!has_weights(model)) return {};
  const int d = model.states(), m = model.inputs();
  const Matrix points = experiment.mean_points();
  Matrix with(points.rows(), d), without(points.rows(), d);
  const Vector theta = model.parameters();
  Dynamics plain(model, Integrator::euler, experiment.dynamics.dt());
  plain.predict(points, with);
  model.set_parameters(Vector::NullaryExpr(theta.size(), [&](Eigen::Index i) {
    return model.role(static_cast<int>(i)) == Role::weight ? 0 : theta[i];
  }));
  plain.predict(points, without);
  model.set_parameters(theta);

  std::vector<Curve> curves;
  for (int k = 0; k < d; ++k) {
    const Vector added = with.col(k) - without.col(k);
    if (!added.allFinite() || !points.allFinite() || added.isZero(0)) continue;
    Curve best;
    double most = -1;
    for (int source = 0; source < d + m; ++source) {
      Curve curve = binned(points.col(source), added);
      const double explained =
          (Vector::Map(curve.y.data(), std::ssize(curve.y)).array() - added.mean()).square().sum();
      if (explained <= most) continue;
      most = explained;
      best = std::move(curve);
      best.x_name = source < d ? names.states[source] : names.inputs[source - d];
    }
    best.y_name = "what the network adds to the rate of " + names.states[k];
    curves.push_back(std::move(best));
  }
  return curves;
}

}  // namespace flexplore::detail
