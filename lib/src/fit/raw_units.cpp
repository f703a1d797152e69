#include "fit/raw_units.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/symptoms/readings.hpp"
#include "flexplore/generator.hpp"
#include "model/roles.hpp"
#include "model/state_space.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kUnitRows = 100'000;
constexpr int kUnitPoints = 512;
/// A rate is measured across this many readings, which quiets their noise.
constexpr std::size_t kUnitRateReadings = 4;
/// A standardised weight this large saturates its unit.
constexpr double kLargestSoundWeight = 30;
// Shares of the loss without the network. Chance does not reach the first. It may reach the
// second, if a saturated network happens to give the mean rate.
constexpr double kWellTrained = 0.5, kSomewhatTrained = 0.95;

/// Points that are spread as the log's are, and each state's rate there.
struct UnitSample {
  Matrix points, rates;
};

UnitSample sample_units(const Model& model, const Log& log, const std::vector<int>& measured,
                        const std::vector<int>& angles) {
  const int d = model.states();
  Generator generator(0);
  UnitSample sample{Matrix(kUnitPoints, d + model.inputs()), Matrix::Zero(kUnitPoints, d)};
  for (double& value : sample.points.reshaped()) value = generator.normal();

  const RowSpans spans = sample_spans(unbroken_spans(log), kUnitRows);
  const auto states = static_cast<int>(log.columns.states.size());
  const int inputs = std::min(model.inputs(), static_cast<int>(log.columns.inputs.size()));
  double pace = 0;  // of the fastest column, in standard deviations for each unit of time
  for (int column = 0; column < states + inputs; ++column) {
    ColumnReadings readings = readings_of(log, column, spans);
    if (readings.empty()) continue;
    const auto pick = [&](Eigen::Index point) { return point * readings.size() / kUnitPoints; };
    const int index = column >= states   ? d + column - states
                      : measured.empty() ? -1
                                         : measured[column];
    for (Eigen::Index p = 0; p < kUnitPoints && index >= 0; ++p) {
      sample.points(p, index) = readings[pick(p)].value;
    }
    if (column >= states) continue;

    unwrap_turns(readings, std::ranges::count(angles, column) > 0);
    Vector rates = Vector::Zero(kUnitPoints);
    for (Eigen::Index p = 0; p < kUnitPoints; ++p) {
      const std::size_t first = pick(p),
                        end = std::min(first + kUnitRateReadings + 1, readings.size());
      std::size_t last = first;
      while (last + 1 < end && readings[last + 1].follows) ++last;
      if (last == first) continue;
      rates[p] = (readings[last].value - readings[first].value) /
                 (log.times[readings[last].row] - log.times[readings[first].row]);
    }
    if (index >= 0) sample.rates.col(index) = rates;
    const double deviation = spread_of(log, column, spans).deviation;
    if (deviation > 0) pace = std::max(pace, rates.norm() / std::sqrt(kUnitPoints) / deviation);
  }
  for (int i = 0; i < d; ++i) {
    if (std::ranges::count(measured, i) == 0) sample.rates.col(i).setConstant(pace);
  }
  return sample;
}

Vector in_raw(const Units& units, Vector values) {
  units.to_raw(values);
  return values;
}

Vector in_standard(const Units& units, Vector values) {
  units.to_standard(values);
  return values;
}

/// A problem in theta, as one in phi.
class StandardisedProblem final : public LeastSquaresProblem {
 public:
  StandardisedProblem(LeastSquaresProblem& raw, const Units& units) : raw_(raw), units_(units) {}

  double loss(VectorIn values) override { return raw_.loss(in_raw(units_, values)); }

  void gradient(Vector& gradient) override {
    raw_.gradient(gradient);
    units_.pull_back(gradient);
  }

  void normal_equations(Vector& gradient, Matrix& curvature) override {
    raw_.normal_equations(gradient, curvature);
    units_.pull_back(gradient);
    curvature = Matrix(curvature.selfadjointView<Eigen::Lower>());
    for (int side = 0; side < 2; ++side) {
      for (Eigen::Index j = 0; j < curvature.cols(); ++j) units_.pull_back(curvature.col(j));
      curvature.transposeInPlace();
    }
  }

 private:
  LeastSquaresProblem& raw_;
  const Units& units_;
};

}  // namespace

RawUnits::RawUnits(const Model& model, const Log& log, const std::vector<int>& measured,
                   const std::vector<int>& angles) {
  if (!is_network(model) || StateSpace::of(model)) return;
  standardiser_ = std::make_shared<Standardiser>(model, kUnitPoints);
  if (!standardiser_->has_network()) {
    standardiser_.reset();
    return;
  }
  const UnitSample sample = sample_units(model, log, measured, angles);
  standardiser_->measure(sample.points, sample.rates, model.parameters());
}

Vector RawUnits::start(LeastSquaresProblem& problem, const Vector& values) const {
  if (!standardiser_) return values;
  const Units& units = standardiser_->units();
  const auto largest_weight = [&](const Vector& all) {
    return (units.scales.array() != 1)
        .select(all.head(units.scales.size()).array().abs(), 0)
        .maxCoeff();
  };
  if (largest_weight(values) > kLargestDrawnWeight) return values;
  Vector silent = values;
  standardiser_->silence(silent);
  const double without = problem.loss(silent);
  const bool sound = largest_weight(in_standard(units, values)) < kLargestSoundWeight;
  const bool trained = problem.loss(values) < (sound ? kSomewhatTrained : kWellTrained) * without;
  return trained ? values : in_raw(units, values);
}

bool RawUnits::minimize(LeastSquaresProblem& problem, Vector& values,
                        const MinimizeOptions& options) const {
  if (!standardiser_) return detail::minimize(problem, values, options);
  Units units = standardiser_->units();
  MinimizeOptions standard = options;
  const bool bounded = options.lowest.size() > 0;
  if (bounded) {
    // A bound on a bias stays a bound only if the bias is not mixed with the weights.
    std::erase_if(units.centring.shifts, [&](const Centring::Shift& shift) {
      return std::isfinite(options.lowest[shift.bias]) ||
             std::isfinite(options.highest[shift.bias]);
    });
    const Units scaling{units.scales, {}};
    standard.lowest = in_standard(scaling, options.lowest);
    standard.highest = in_standard(scaling, options.highest);
  }
  StandardisedProblem standardised(problem, units);
  const Vector from = in_standard(units, values);
  Vector found = from;
  const bool converged = detail::minimize(standardised, found, standard);
  if (found == from) return converged;
  values = in_raw(units, found);
  if (bounded) values = values.cwiseMax(options.lowest).cwiseMin(options.highest);
  return converged;
}

}  // namespace flexplore::detail
