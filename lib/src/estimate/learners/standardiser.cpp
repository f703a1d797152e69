#include "estimate/learners/standardiser.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "compiled/workspace.hpp"
#include "flexplore/generator.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// Between these sizes a feature is of order one.
constexpr double kSmallestOrdinary = 0.1, kLargestOrdinary = 2;

Graph ending_in(Graph graph, std::vector<int> nodes) {
  graph.outputs = std::move(nodes);
  return graph;
}

}  // namespace

/// Shows the values of some nodes of a graph. An operator that could not be recorded has a stand-in
/// there, which may spoil a scale but never what is learned.
class Standardiser::Probe {
 public:
  Probe(const Graph& graph, std::vector<int> nodes, int points)
      : tape_(ending_in(graph, std::move(nodes))),
        weights_(graph.parameter_count() + graph.fixed_weights().size()),
        space_(tape_, kLaneBlock, false, weights_.data()),
        values_(points, std::ssize(tape_.outputs)) {
    std::ranges::copy(graph.fixed_weights(), weights_.begin() + graph.parameter_count());
  }

  /// A column for each node. A value that is not finite counts as zero.
  const Matrix& run(const Matrix& points, VectorIn theta) {
    std::ranges::copy(theta, weights_.begin());
    for (Eigen::Index first = 0; first < points.rows(); first += space_.capacity()) {
      for (const auto& [slot, index] : tape_.inputs) {
        std::copy_n(&points(first, index), kLaneBlock, space_.row(space_.lanes.value, slot));
      }
      sweep_values(tape_, space_.lanes);
      for (Eigen::Index k = 0; k < values_.cols(); ++k) {
        std::copy_n(space_.row(space_.lanes.value, tape_.outputs[k]), kLaneBlock,
                    &values_(first, k));
      }
    }
    values_ = values_.array().isFinite().select(values_, 0);
    return values_;
  }

 private:
  Tape tape_;
  std::vector<double> weights_;
  Workspace space_;
  Matrix values_;
};

Standardiser::Standardiser(const Model& model, int points)
    : members_(Vector::Zero(model.parameter_count())),
      units_{Vector::Ones(members_.size()), {}},
      silent_(members_),
      trial_(members_) {
  if (state_of(model).source->tensors().size() < 2) return;
  const Recording recording = state_of(model).source->record();
  if (!recording.graph) return;
  const Graph& graph = *recording.graph;
  layers_ = trained_layers(graph);
  if (std::ranges::all_of(layers_, &TrainedLayer::last)) {
    layers_.clear();
    return;
  }

  std::vector<int> features, outputs = graph.outputs;
  for (const TrainedLayer& trained : layers_) {
    for (const int input : trained.features) {
      features.push_back(trained.layer.inputs[input]);
      shaped_.push_back(graph.nodes()[features.back()].op != Op::Input);
      for (int o = 0; o < trained.layer.outputs; ++o) {
        if (trained.biases[o] < 0) continue;
        units_.centring.shifts.push_back({trained.biases[o], trained.weight(o, input), 0});
      }
    }
    for (int o = 0; o < trained.layer.outputs; ++o) {
      if (trained.last) outputs.push_back(trained.layer.first_output + o);
      for (const int place : trained.parameters_of(o)) {
        members_[place] = 1;
        if (trained.last) last_layers_.push_back(place);
      }
    }
  }
  without_.resize(points, std::ssize(outputs));
  features_ = std::make_unique<Probe>(graph, std::move(features), points);
  outputs_ = std::make_unique<Probe>(graph, std::move(outputs), points);
}

Standardiser::~Standardiser() = default;

void Standardiser::silence(VectorOut theta) const {
  for (const int place : last_layers_) theta[place] = 0;
}

void Standardiser::measure(const Matrix& points, const Matrix& rates, VectorIn drawn) {
  if (!has_network()) return;
  units_.scales.setOnes();
  measure_features(features_->run(points, drawn));
  silent_ = drawn;
  units_.to_raw(silent_);
  silence(silent_);
  measure_outputs(points, rates);
}

/// Makes a layer see each feature with mean 0 and deviation 1. Without a bias it can only scale.
void Standardiser::measure_features(const Matrix& values) {
  auto shift = units_.centring.shifts.begin();
  Eigen::Index f = 0;
  for (const TrainedLayer& trained : layers_) {
    for (const int input : trained.features) {
      const bool shaped = shaped_[f];
      const auto feature = values.col(f++).array();
      const double mean = feature.mean(), deviation = std::sqrt((feature - mean).square().mean());
      const double rms = std::hypot(mean, deviation);
      // Stretching a feature that suits the units already would only make them saturate as soon as
      // the plant leaves the sample's range. One that the user has shaped, such as a cosine, may
      // vary little. Stretching all makes errors 6% larger on the proving ground, and more than
      // twice as large on the paper's arm.
      const bool left = rms < kLargestOrdinary && (shaped ? rms : deviation) > kSmallestOrdinary;
      const bool varies = deviation > 1e-9 * std::abs(mean);
      for (int o = 0; o < trained.layer.outputs; ++o) {
        const bool biased = trained.biases[o] >= 0;
        const double size = biased && varies ? deviation : rms;
        if (!left && std::isnormal(size)) units_.scales[trained.weight(o, input)] /= size;
        if (biased) shift++->mean = left ? 0 : mean;
      }
    }
  }
}

/// Gives each output of a last layer the size at which it supplies what the rest of the model
/// leaves of a rate.
void Standardiser::measure_outputs(const Matrix& points, const Matrix& rates) {
  without_ = outputs_->run(points, silent_);
  const double root = std::sqrt(points.rows());
  Generator generator(0);
  Eigen::Index column = rates.cols();
  for (const TrainedLayer& trained : layers_) {
    const auto inputs = static_cast<int>(trained.layer.inputs.size());
    for (int o = 0; o < trained.layer.outputs && trained.last; ++o, ++column) {
      trial_ = silent_;
      for (int i = 0; i < inputs; ++i) {
        const int weight = trained.weight(o, i);
        trial_[weight] = generator.uniform(-0.1, 0.1) * units_.scales[weight];
      }
      const Matrix& with = outputs_->run(points, trial_);
      const auto effect = [&](Eigen::Index k) { return (with.col(k) - without_.col(k)).norm(); };
      double size = HUGE_VAL;
      for (Eigen::Index k = 0; k < rates.cols(); ++k) {
        const double wanted = (rates.col(k) - without_.col(k)).norm() / root;
        const double needed = wanted * effect(column) / effect(k);
        if (std::isnormal(needed)) size = std::min(size, needed);
      }
      if (size == HUGE_VAL) continue;
      for (int i = 0; i < inputs; ++i) units_.scales[trained.weight(o, i)] *= size;
      if (trained.biases[o] >= 0) units_.scales[trained.biases[o]] *= size;
    }
  }
}

}  // namespace flexplore::detail
