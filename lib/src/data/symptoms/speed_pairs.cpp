#include "data/symptoms/speed_pairs.hpp"

#include <algorithm>
#include <cmath>
#include <exception>
#include <utility>

#include "data/symptoms/readings.hpp"
#include "flexplore/generator.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

constexpr int kPairProbes = 8;
constexpr std::size_t kPairRangeRows = 100'000;
/// A module in single precision rounds the speed that it hands on.
constexpr double kPairTolerance = 1e-6;

/// Random points within the range of each column. A hidden state is small and positive.
Matrix pair_probes(const Model& model, const Log& log, const std::vector<int>& measured) {
  Generator generator(0);
  Matrix points(kPairProbes, model.states() + model.inputs());
  for (double& value : points.reshaped()) value = generator.uniform(0.1, 0.9);
  const RowSpans spans = sample_spans(unbroken_spans(log), kPairRangeRows);
  const auto states = static_cast<int>(measured.size());
  const int inputs = std::min(model.inputs(), static_cast<int>(log.columns.inputs.size()));
  for (int column = 0; column < states + inputs; ++column) {
    const ReadingSpread spread = spread_of(log, column, spans);
    if (spread.low == spread.high) continue;
    const int index = column < states ? measured[column] : model.states() + column - states;
    for (double& value : points.col(index)) value = generator.uniform(spread.low, spread.high);
  }
  return points;
}

/// Pairs of states, not yet of columns.
std::vector<SpeedPair> proportional_rates(const Model& model, const Matrix& points) {
  Matrix rates(points.rows(), model.states());
  model.predict(points, rates);
  std::vector<SpeedPair> pairs;
  for (int i = 0; i < model.states(); ++i) {
    for (int j = 0; j < model.states(); ++j) {
      double gain = rates(0, i) / points(0, j);
      if (std::abs(gain - 1) < kPairTolerance) gain = 1;
      bool holds = j != i && std::isnormal(gain);
      for (int k = 1; holds && k < kPairProbes; ++k) {
        holds = std::abs(rates(k, i) / (gain * points(k, j)) - 1) < kPairTolerance;
      }
      if (holds) pairs.push_back({i, j, gain});
    }
  }
  if (pairs.empty()) return pairs;

  // A parameter that happens to be 0 or 1 only looks like structure.
  Matrix slopes(model.states(), model.parameter_count());
  model.parameter_jacobian(points.row(0).transpose(), slopes);
  std::erase_if(pairs, [&](const SpeedPair& pair) {
    return (slopes.row(pair.position).array().abs() > 0).any();
  });
  return pairs;
}

}  // namespace

std::vector<SpeedPair> find_speed_pairs(const Model& model, const Log& log,
                                        const std::vector<int>& measured) {
  if (measured.empty()) return {};
  std::string& failure = state_of(model).source->failure;
  std::string earlier = std::exchange(failure, {});
  std::vector<SpeedPair> pairs;
  try {
    pairs = proportional_rates(model, pair_probes(model, log, measured));
  } catch (const std::exception&) {
    // A forward pass that refuses a made-up point shows no structure, and is not at fault.
    if (failure.empty()) throw;
  }
  failure = std::move(earlier);

  const auto column_of = [&](int state) {
    const auto found = std::ranges::find(measured, state);
    return found == measured.end() ? -1 : static_cast<int>(found - measured.begin());
  };
  for (SpeedPair& pair : pairs) pair = {column_of(pair.position), column_of(pair.speed), pair.gain};
  return pairs;
}

}  // namespace flexplore::detail
