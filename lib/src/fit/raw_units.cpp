#include "fit/raw_units.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "compiled/workspace.hpp"
#include "fit/network_layers.hpp"
#include "fit/readings.hpp"
#include "flexplore/generator.hpp"
#include "model/parameter_kinds.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kUnitRows = 100'000;
constexpr Eigen::Index kUnitPoints = 512;
/// A rate is measured across this many readings, which quiets their noise.
constexpr std::size_t kUnitRateReadings = 4;
/// Between these sizes a feature is of order one.
constexpr double kSmallestOrdinary = 0.1, kLargestOrdinary = 2;
/// No usual initialiser draws a weight this large.
constexpr double kLargestDrawnWeight = 5;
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

/// Shows the values of some nodes of a graph. An operator that could not be recorded has a stand-in
/// there, which may spoil a scale but never the fit's result.
class NodeProbe {
 public:
  NodeProbe(const Graph& graph, std::vector<int> nodes, const Matrix& points)
      : points_(points), fixed_(graph.fixed_weights()), tape_(ending_in(graph, std::move(nodes))) {}

  /// A column for each node. A value that is not finite counts as zero.
  [[nodiscard]] Matrix run(const Vector& theta) const {
    static_assert(kUnitPoints % kLaneBlock == 0);
    std::vector<double> weights(theta.begin(), theta.end());
    weights.insert(weights.end(), fixed_.begin(), fixed_.end());
    const Workspace space(tape_, kLaneBlock, false, weights.data());
    Matrix values(points_.rows(), std::ssize(tape_.outputs));
    for (Eigen::Index first = 0; first < points_.rows(); first += space.capacity()) {
      for (const auto& [slot, index] : tape_.inputs) {
        std::copy_n(&points_(first, index), kLaneBlock, space.row(space.lanes.value, slot));
      }
      sweep_values(tape_, space.lanes);
      for (Eigen::Index k = 0; k < values.cols(); ++k) {
        std::copy_n(space.row(space.lanes.value, tape_.outputs[k]), kLaneBlock, &values(first, k));
      }
    }
    for (double& value : values.reshaped()) value = std::isfinite(value) ? value : 0;
    return values;
  }

 private:
  static Graph ending_in(Graph graph, std::vector<int> nodes) {
    graph.outputs = std::move(nodes);
    return graph;
  }

  const Matrix& points_;
  const std::vector<double>& fixed_;
  Tape tape_;
};

/// Makes the layer see each feature with mean 0 and deviation 1. Without a bias it can only scale.
void standardise_features(const Graph& graph, const TrainedLayer& trained, const Matrix& points,
                          const Vector& theta, RawUnits::Change& change) {
  std::vector<int> nodes;
  for (const int input : trained.features) nodes.push_back(trained.layer.inputs[input]);
  const Matrix values = NodeProbe(graph, nodes, points).run(theta);
  for (Eigen::Index f = 0; f < std::ssize(nodes); ++f) {
    const auto feature = values.col(f).array();
    const double mean = feature.mean(), deviation = std::sqrt((feature - mean).square().mean());
    // Stretching a feature that suits the units already would only make them saturate as soon as
    // the plant leaves the log's range. One that the user has shaped, such as a cosine, may vary
    // little.
    const bool shaped = graph.nodes()[nodes[f]].op != Op::Input;
    const double rms = std::hypot(mean, deviation);
    if (rms < kLargestOrdinary && (shaped ? rms : deviation) > kSmallestOrdinary) continue;
    const bool varies = deviation > 1e-9 * std::abs(mean);
    for (int o = 0; o < trained.layer.outputs; ++o) {
      const int weight = trained.weight(o, trained.features[f]), bias = trained.biases[o];
      const double size = bias >= 0 && varies ? deviation : std::hypot(mean, deviation);
      if (std::isnormal(size)) change.scales[weight] /= size;
      if (bias >= 0) change.shifts.push_back({bias, weight, mean});
    }
  }
}

/// Gives each output of a last layer the size at which it supplies what the rest of the model
/// leaves of a rate. `silent` has zeros in all last layers.
void standardise_outputs(const Graph& graph, const TrainedLayer& trained, const UnitSample& sample,
                         const Vector& silent, RawUnits::Change& change) {
  std::vector<int> nodes = graph.outputs;
  for (int o = 0; o < trained.layer.outputs; ++o) nodes.push_back(trained.layer.first_output + o);
  const NodeProbe probe(graph, nodes, sample.points);
  const Matrix without = probe.run(silent);
  Generator generator(0);
  for (int o = 0; o < trained.layer.outputs; ++o) {
    Vector theta = silent;
    for (int i = 0; i < std::ssize(trained.layer.inputs); ++i) {
      const int weight = trained.weight(o, i);
      theta[weight] = generator.uniform(-0.1, 0.1) * change.scales[weight];
    }
    const Matrix effect = probe.run(theta) - without;
    double size = HUGE_VAL;
    for (Eigen::Index i = 0; i < sample.rates.cols(); ++i) {
      const double gain = effect.col(i).norm() / effect.col(std::ssize(graph.outputs) + o).norm();
      const double wanted = (sample.rates.col(i) - without.col(i)).norm() / std::sqrt(kUnitPoints);
      if (std::isnormal(wanted / gain)) size = std::min(size, wanted / gain);
    }
    if (size == HUGE_VAL) continue;
    for (const int place : trained.parameters_of(o)) change.scales[place] *= size;
  }
}

/// A problem in theta, as one in phi.
class StandardisedProblem final : public LeastSquaresProblem {
 public:
  StandardisedProblem(LeastSquaresProblem& raw, const RawUnits::Change& change)
      : raw_(raw), change_(change) {}

  double loss(VectorIn values) override { return raw_.loss(change_.to_raw(values)); }

  void gradient(Vector& gradient) override {
    raw_.gradient(gradient);
    pull_back(gradient);
  }

  void normal_equations(Vector& gradient, Matrix& curvature) override {
    raw_.normal_equations(gradient, curvature);
    pull_back(gradient);
    curvature = Matrix(curvature.selfadjointView<Eigen::Lower>());
    for (int side = 0; side < 2; ++side) {
      for (Eigen::Index j = 0; j < curvature.cols(); ++j) pull_back(curvature.col(j));
      curvature.transposeInPlace();
    }
  }

 private:
  /// Multiplies by the transpose of T.
  void pull_back(VectorOut slopes) const {
    for (const auto& [bias, weight, mean] : change_.shifts) slopes[weight] -= mean * slopes[bias];
    slopes.head(change_.scales.size()).array() *= change_.scales.array();
  }

  LeastSquaresProblem& raw_;
  const RawUnits::Change& change_;
};

}  // namespace

Vector RawUnits::Change::to_raw(Vector values) const {
  values.head(scales.size()).array() *= scales.array();
  for (const auto& [bias, weight, mean] : shifts) values[bias] -= mean * values[weight];
  return values;
}

Vector RawUnits::Change::to_standard(Vector values) const {
  for (const auto& [bias, weight, mean] : shifts) values[bias] += mean * values[weight];
  values.head(scales.size()).array() /= scales.array();
  return values;
}

RawUnits::RawUnits(const Model& model, const Log& log, const std::vector<int>& measured,
                   const std::vector<int>& angles) {
  if (!is_plain_network(model) || StateSpace::of(model)) return;
  const Recording recording = state_of(model).source->record();
  if (!recording.graph) return;
  const Graph& graph = *recording.graph;
  const std::vector<TrainedLayer> layers = trained_layers(graph);
  // Matrices side by side are a linear model, whose entries are the user's guess in raw units.
  if (std::ranges::all_of(layers, &TrainedLayer::last)) return;

  const UnitSample sample = sample_units(model, log, measured, angles);
  change_.scales = Vector::Ones(model.parameter_count());
  for (const TrainedLayer& trained : layers) {
    if (!trained.features.empty()) {
      standardise_features(graph, trained, sample.points, model.parameters(), change_);
    }
    for (int o = 0; o < trained.layer.outputs && trained.last; ++o) {
      for (const int place : trained.parameters_of(o)) last_layers_.push_back(place);
    }
  }
  Vector silent = change_.to_raw(model.parameters());
  for (const int place : last_layers_) silent[place] = 0;
  for (const TrainedLayer& trained : layers) {
    if (trained.last) standardise_outputs(graph, trained, sample, silent, change_);
  }
}

Vector RawUnits::start(LeastSquaresProblem& problem, const Vector& values) const {
  if (last_layers_.empty()) return values;
  const auto largest_weight = [&](const Vector& all) {
    return (change_.scales.array() != 1)
        .select(all.head(change_.scales.size()).array().abs(), 0)
        .maxCoeff();
  };
  if (largest_weight(values) > kLargestDrawnWeight) return values;
  Vector silent = values;
  for (const int place : last_layers_) silent[place] = 0;
  const double without = problem.loss(silent);
  const bool sound = largest_weight(change_.to_standard(values)) < kLargestSoundWeight;
  const bool trained = problem.loss(values) < (sound ? kSomewhatTrained : kWellTrained) * without;
  return trained ? values : change_.to_raw(values);
}

bool RawUnits::minimize(LeastSquaresProblem& problem, Vector& values,
                        const MinimizeOptions& options) const {
  if (last_layers_.empty()) return detail::minimize(problem, values, options);
  Change change = change_;
  MinimizeOptions standard = options;
  const bool bounded = options.lowest.size() > 0;
  if (bounded) {
    // A bound on a bias stays a bound only if the bias is not mixed with the weights.
    std::erase_if(change.shifts, [&](const Change::Shift& shift) {
      return std::isfinite(options.lowest[shift.bias]) ||
             std::isfinite(options.highest[shift.bias]);
    });
    const Change scaling{change.scales, {}};
    standard.lowest = scaling.to_standard(options.lowest);
    standard.highest = scaling.to_standard(options.highest);
  }
  StandardisedProblem standardised(problem, change);
  const Vector from = change.to_standard(values);
  Vector found = from;
  const bool converged = detail::minimize(standardised, found, standard);
  if (found == from) return converged;
  values = change.to_raw(found);
  if (bounded) values = values.cwiseMax(options.lowest).cwiseMin(options.highest);
  return converged;
}

}  // namespace flexplore::detail
