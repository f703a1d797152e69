#include "flexplore/linearize.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include "estimate/information/eigen_pairs.hpp"
#include "linear/zeros.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"
#include "robot/robot.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore {
namespace detail {
namespace {

using Eigen::Index;

constexpr int kRestIterations = 60, kRestHalvings = 30;
/// A point is at rest if no rate is above that of this share of a usual move. A model that was
/// learned from data is itself off by the first.
constexpr double kLearnedRest = 0.02, kExactRest = 1e-3;
/// Without data, an input counts as so much easier to move than a state.
constexpr double kInputEase = 1e3;
/// A point is far if it is outside the data's range by this share of it.
constexpr double kFarShare = 0.1;
/// A parameter moves by this share of its size for a slope, which single precision still resolves.
constexpr double kParameterDifference = 1e-4;

Vector vector_of(const std::vector<double>& list) {
  return Vector::Map(list.data(), std::ssize(list));
}

std::vector<double> list_of(const Matrix& values) {
  return {values.data(), values.data() + values.size()};
}

/// Where the data were in z = (x, u), as far as that is known.
struct Extent {
  Extent(const Model& model, const Uncertainty* known)
      : middle(Vector::Zero(model.states() + model.inputs())),
        spread(Vector::Ones(middle.size())),
        low(Vector::Constant(middle.size(), -HUGE_VAL)),
        high(-low) {
    if (const auto& robot = state_of(model).robot)
      middle.head(model.states()) = vector_of(robot->start());
    if (const auto network = StateSpace::of(model)) {
      require(!network->is_blank(model.parameters()),
              "the built-in network has learned nothing yet");
      middle = network->part(model.parameters(), StateSpace::kOffset);
      spread = network->part(model.parameters(), StateSpace::kSpread);
      // No more than a ninth of any data lie beyond three deviations.
      low = middle - 3 * spread;
      high = middle + 3 * spread;
      has_data = true;
    }
    if (known == nullptr || known->mean.empty()) return;
    for (const auto* list : {&known->mean, &known->low, &known->high})
      require_size("the uncertainty's point", std::ssize(*list), middle.size());
    for (Index i = 0; i < middle.size(); ++i) {
      if (std::isnan(known->mean[i])) continue;
      middle[i] = known->mean[i];
      low[i] = known->low[i];
      high[i] = known->high[i];
      if (high[i] > low[i]) spread[i] = (high[i] - low[i]) / 4;
    }
    has_data = true;
  }

  Vector middle, spread, low, high;
  bool has_data = false;
};

/// A model about a point.
class Expansion {
 public:
  Expansion(const Model& model, const LinearizeOptions& options)
      : model_(model),
        d_(model.states()),
        m_(model.inputs()),
        extent_(model, options.uncertainty),
        sensors_(model, measured_for(options), {}),
        rate_(d_),
        slopes_(d_, d_ + m_) {
    const std::optional<Timing>& timing = model.timing();
    if (timing && is_network(model) && !is_reference(timing->integrator))
      steps_.emplace(model, timing->integrator, timing->dt);
  }

  /// The given parts of the point, and the others at rest.
  Vector find_point(const LinearizeOptions& options) {
    Vector z = extent_.middle, ease = extent_.spread;
    if (!extent_.has_data) ease.tail(m_) *= kInputEase;
    if (!options.x.empty()) {
      require_finite("x", vector_of(options.x), d_);
      z.head(d_) = vector_of(options.x);
      ease.head(d_).setZero();
    }
    if (!options.u.empty()) {
      require_finite("u", vector_of(options.u), m_);
      z.tail(m_) = vector_of(options.u);
      ease.tail(m_).setZero();
    }
    return come_to_rest(z, ease);
  }

  /// A network's hidden states mean something else under other weights, so they move to where the
  /// rates are as they were.
  Vector follow_point(const Vector& z, const Vector& rate) {
    if (!is_network(model_) || sensors_.read_every_state()) return z;
    return come_to_rest(z, extent_.spread, rate);
  }

  /// [A B; C D], which is not finite where the model is not.
  Matrix matrices_at(const Vector& z) {
    const int p = sensors_.size();
    Matrix whole(d_ + p, d_ + m_);
    if (evaluate(z) && steps_) {
      steps_->step_slopes(z, Matrix::Identity(d_ + m_, d_ + m_), rate_, slopes_);
      step_ = slopes_.leftCols(d_);
      slopes_.diagonal().array() -= 1;
      if (slopes_.allFinite()) slopes_ = rates_for_changes(step_) * slopes_ / steps_->dt();
    }
    whole.topRows(d_) = slopes_;
    if (sensors_.measured().empty()) {
      Vector outputs(p);
      state_of(model_).observation_engine->slopes(z, Matrix::Identity(d_ + m_, d_ + m_), outputs,
                                                  whole.bottomRows(p));
    } else {
      whole.bottomRows(p) = Matrix(Matrix::Identity(d_, d_ + m_))(sensors_.measured(), Eigen::all);
    }
    return whole;
  }

  [[nodiscard]] Vector outputs_at(const Vector& z) const {
    Matrix outputs(1, sensors_.size());
    sensors_.read(z.transpose(), outputs);
    return outputs.transpose();
  }

  Vector rate_at(const Vector& z) { return evaluate(z), rate_; }

  /// After matrices_at.
  void warn(const Vector& z, std::vector<std::string>& warnings) {
    const auto alternates = [](std::complex<double> root) {
      return root.imag() == 0 && root.real() < -0.1;
    };
    if (steps_ && std::ranges::any_of(eigenvalues_of(step_), alternates))
      warnings.emplace_back(
          "a mode of the model changes its sign at each step, which no mode in continuous time "
          "does. It keeps its decay and its steady gain, so the response is off near half the "
          "sampling rate");
    evaluate(z);
    const Vector moves = extent_.has_data ? Vector(kLearnedRest * extent_.spread)
                                          : Vector(kExactRest * (1 + z.array().abs()));
    Index worst = 0;
    if (rate_.cwiseAbs()
            .cwiseQuotient((slopes_.cwiseAbs() * moves).cwiseMax(1e-300))
            .maxCoeff(&worst) > 1) {
      warnings.push_back(
          fmt::format("the point is not at rest: state {} has the rate {:.3g} there, so the "
                      "matrices hold only for a moment",
                      worst, rate_[worst]));
    }
    for (Index i = 0; i < z.size(); ++i) {
      const double low = extent_.low[i], high = extent_.high[i],
                   slack = kFarShare * (high - low) + 1e-9 * std::abs(high);
      if (z[i] >= low - slack && z[i] <= high + slack) continue;
      warnings.push_back(fmt::format(
          "the point is far from the data: {} {} is {:.4g}, and they cover about {:.4g} to {:.4g}",
          i < d_ ? "state" : "input", i < d_ ? i : i - d_, z[i], low, high));
    }
  }

 private:
  [[nodiscard]] std::vector<int> measured_for(const LinearizeOptions& options) const {
    if (!options.measured.empty() || model_.outputs() > 0) return options.measured;
    const Uncertainty* const known = options.uncertainty;
    return known != nullptr && !known->measured.empty() ? known->measured : every_state(model_);
  }

  /// Sets the rate and its slopes, and says whether they are finite.
  bool evaluate(const Vector& z) {
    try {
      model_.slopes(z, Matrix::Identity(d_ + m_, d_ + m_), rate_, slopes_);
    } catch (const std::exception&) {
      if (state_of(model_).source->failure.empty()) throw;
      slopes_.setConstant(std::nan(""));
    }
    return rate_.allFinite() && slopes_.allFinite();
  }

  /// Newton's method, with the shortest steps in units of `ease`. An entry without any stays.
  Vector come_to_rest(Vector z, const Vector& ease, Vector wanted = {}) {
    if (wanted.size() == 0) wanted.setZero(d_);
    for (int iteration = 0; iteration < kRestIterations && !ease.isZero(0) && evaluate(z);
         ++iteration) {
      const Vector weights =
          (slopes_ * extent_.spread.asDiagonal()).rowwise().norm().cwiseMax(1e-100).cwiseInverse();
      const Vector misfit = weights.cwiseProduct(rate_ - wanted);
      if (misfit.norm() < 1e-13) break;
      Vector step = ease.cwiseProduct(
          least_solution(weights.asDiagonal() * slopes_ * ease.asDiagonal(), misfit));
      int halvings = 0;
      for (; halvings < kRestHalvings; ++halvings, step /= 2) {
        if (evaluate(z - step) && weights.cwiseProduct(rate_ - wanted).norm() < misfit.norm())
          break;
      }
      if (halvings == kRestHalvings) break;
      z -= step;
    }
    return z;
  }

  Model model_;
  int d_, m_;
  Extent extent_;
  Sensors sensors_;
  std::optional<Dynamics> steps_;  ///< for a network that has learned such steps
  Vector rate_;
  Matrix slopes_, step_;
};

/// Columns whose squares sum to the covariance.
std::vector<Vector> independent_errors(const Matrix& covariance) {
  const Vector sizes = covariance.diagonal().cwiseSqrt();
  const Vector scales = (sizes.array() > 0).select(sizes.cwiseInverse(), 0);
  const auto [variances, axes] =
      eigen_pairs(scales.asDiagonal() * covariance * scales.asDiagonal());
  std::vector<Vector> errors;
  for (Index k = 0; k < variances.size(); ++k) {
    if (variances[k] > 0)
      errors.emplace_back(std::sqrt(variances[k]) * sizes.cwiseProduct(axes.col(k)));
  }
  return errors;
}

void add_errors(Model& model, Expansion& expansion, const Vector& z, const Uncertainty& known,
                LinearSystem& system) {
  const Vector theta = model.parameters(), rate = expansion.rate_at(z);
  const Index n = theta.size();
  require_finite("the covariance", vector_of(known.covariance), n * n);
  const Matrix covariance = Matrix::Map(known.covariance.data(), n, n);
  const Vector sizes =
      theta.cwiseAbs().cwiseMax(covariance.diagonal().cwiseSqrt()).cwiseMax(1e-300);
  const auto under = [&](const Vector& other) -> Matrix {
    if (!try_parameters(model, other))
      return Matrix::Constant(system.whole().rows(), z.size(), std::nan(""));
    return expansion.matrices_at(expansion.follow_point(z, rate));
  };
  for (const Vector& error : independent_errors(covariance)) {
    const double share =
        kParameterDifference / error.cwiseQuotient(sizes).lpNorm<Eigen::Infinity>();
    const Matrix deviation =
        (under(theta + share * error) - under(theta - share * error)) / (2 * share);
    if (deviation.allFinite()) system.deviations.push_back(list_of(deviation));
  }
  for (const std::vector<double>& rival : known.rivals) {
    require_size("a rival", std::ssize(rival), n);
    if (const Matrix other = under(vector_of(rival)); other.allFinite())
      system.rivals.push_back(list_of(other));
  }
  system.lag = known.lag;
}

}  // namespace
}  // namespace detail

LinearSystem linearize(Model model, const LinearizeOptions& options) {
  using namespace detail;
  const int d = model.states();
  state_of(model).current();
  state_of(model).source->failure.clear();
  Expansion expansion(model, options);
  const Vector z = expansion.find_point(options);
  const Matrix whole = expansion.matrices_at(z);
  require(whole.allFinite(),
          "the model or its slopes are not finite at x = {} and u = {}; give another point with {} "
          "and {}",
          list_of(z.head(d)), list_of(z.tail(model.inputs())), option("x"), option("u"));
  LinearSystem system{list_of(z.head(d)), list_of(z.tail(model.inputs())),
                      list_of(expansion.outputs_at(z)), list_of(whole)};
  if (model.timing()) system.delay = model.timing()->delay * model.timing()->dt;
  system.poles = eigenvalues_of(whole.topLeftCorner(d, d));
  system.zeros = invariant_zeros(whole, d);
  expansion.warn(z, system.warnings);
  if (options.uncertainty == nullptr) return system;
  if (options.uncertainty->covariance.empty()) {
    system.warnings.emplace_back(
        "the response has no errors, as the model has too many parameters, or has not been "
        "learned");
    return system;
  }
  const Vector theta = model.parameters();
  try {
    add_errors(model, expansion, z, *options.uncertainty, system);
  } catch (...) {
    model.set_parameters(theta);
    throw;
  }
  model.set_parameters(theta);
  return system;
}

}  // namespace flexplore
