#pragma once

#include <memory>
#include <vector>

#include "estimate/information/centring.hpp"
#include "estimate/learners/network_layers.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

/// No usual initialiser draws a weight this large.
constexpr double kLargestDrawnWeight = 5;

/// theta = T phi, where phi holds a network's weights as they would be on standardised data.
struct Units {
  void to_raw(VectorOut values) const {
    values.head(scales.size()).array() *= scales.array();
    centring.to_raw(values);
  }
  void to_standard(VectorOut values) const {
    centring.to_centred(values);
    values.head(scales.size()).array() /= scales.array();
  }
  /// Multiplies by the transpose of T.
  void pull_back(VectorOut slopes) const {
    centring.pull_back(slopes);
    slopes.head(scales.size()).array() *= scales.array();
  }

  Vector scales;
  Centring centring;
};

/// Finds the units of a network within a model: those of the layers that read its features, and of
/// those that give its results. Only the constructor allocates.
class Standardiser {
 public:
  /// For samples of this many points, a multiple of eight.
  Standardiser(const Model& model, int points);
  ~Standardiser();

  /// False if the model has no hidden layer. Matrices side by side are a linear model, whose
  /// entries are the user's guess in raw units.
  [[nodiscard]] bool has_network() const { return !layers_.empty(); }
  /// 1 for each parameter of the network, and 0 for the others.
  [[nodiscard]] const Vector& members() const { return members_; }
  /// The identity until the first call of measure.
  [[nodiscard]] Units& units() { return units_; }
  [[nodiscard]] const Units& units() const { return units_; }
  /// Sets the last layers to zero.
  void silence(VectorOut theta) const;

  /// Takes the units from points (x, u) and the rates there. `drawn` stands for phi.
  void measure(const Matrix& points, const Matrix& rates, VectorIn drawn);

 private:
  class Probe;

  void measure_features(const Matrix& values);
  void measure_outputs(const Matrix& points, const Matrix& rates);

  std::vector<TrainedLayer> layers_;
  std::vector<bool> shaped_;      ///< for each feature, whether the model computes it from z
  std::vector<int> last_layers_;  ///< the places in theta of their weights and biases
  Vector members_;
  Units units_;
  std::unique_ptr<Probe> features_, outputs_;
  Vector silent_, trial_;
  Matrix without_;
};

}  // namespace flexplore::detail
