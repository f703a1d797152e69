// Other starts, for a fit that has ended in a poor minimum.

#include <algorithm>
#include <cmath>

#include "estimate/evidence.hpp"
#include "fit/fitter.hpp"
#include "flexplore/generator.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

/// A fit is poor if its errors are above this share of those without a model.
constexpr double kPoorMisfit = 0.1;
constexpr int kScreenedRows = 500, kStartsOfEachKind = 8;

/// No step takes a divisor through infinity, so signs are turned: all, and each of a few. The other
/// starts are up to ten times larger or smaller.
std::vector<Vector> starts_around(const Vector& theta, const Vector& sizes) {
  const auto has_size = (sizes.array() > 0).eval();
  std::vector<Vector> starts{has_size.select(-theta, theta)};
  for (Eigen::Index i = 0; i < theta.size() && has_size.count() <= kStartsOfEachKind; ++i) {
    if (has_size[i]) starts.emplace_back(theta)[i] *= -1;
  }
  Generator generator(0);
  for (int k = 0; k < kStartsOfEachKind; ++k) {
    Vector factors(theta.size());
    for (double& factor : factors) factor = std::pow(10, generator.uniform(-1, 1));
    starts.emplace_back(has_size.select(theta.cwiseProduct(factors), theta));
  }
  return starts;
}

}  // namespace

Fitter Fitter::starting_at(const Vector& theta) const {
  Fitter other = *this;
  other.start_ = theta;
  task_->bounds.clamp(other.start_);
  return other;
}

/// The starts are screened on the shortest windows of a few rows, and only the best goes on.
Solution Fitter::fit_with_restarts(const Solution& from) const {
  Solution fitted = fit(from);
  const Vector sizes = physical_sizes(model_, start_);
  if (iterations_ == 0 || has_weights(model_) || sizes.isZero(0)) return fitted;
  Fitter screen = rough();
  const double loss = screen.loss(fitted);
  if (2 * loss < task_->sensors.size() * std::pow(kPoorMisfit, 2)) return fitted;

  screen.blocks_ = thin(cut(blocks_, shortest_horizon_), kScreenedRows);
  const auto screened = [&](const Vector& theta) {
    const Fitter tried = screen.starting_at(theta);
    const Solution start = tried.start_like(from);
    return tried.run(tried.first_stage(start.theta), start);
  };
  const auto rows = static_cast<double>(count_steps(screen.blocks_));
  double least = screened(start_).loss * std::exp(-kEvidence / rows);
  std::optional<Vector> best;
  for (const Vector& theta : starts_around(start_, sizes)) {
    if (const Staged tried = screened(theta); tried.loss < least) {
      least = tried.loss;
      best = tried.solution.theta;
    }
  }
  if (!best) return fitted;

  const Fitter again = starting_at(*best);
  Solution rival = again.fit(again.start_like(from));
  Solution judged = rival;
  judged.horizon = fitted.horizon;
  // A model that lacks something fits a little better with many a senseless value.
  return rough().loss(judged) < loss / 2 ? rival : fitted;
}

}  // namespace flexplore::detail
