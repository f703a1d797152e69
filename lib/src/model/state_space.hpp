#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::detail {

class Source;

/// The parts of the built-in network in theta. With s = (z - offset) / spread,
///
///     f = rate * spread * (linear s + bias + out tanh(hidden s + hidden bias)).
///
/// The three scales are parameters, so that they can be set in a compiled model, but nothing learns
/// them. The rate is zero until they have been set. The linear model has no units, and no tensors
/// for them.
class StateSpace {
 public:
  enum Part : std::uint8_t {
    kLinear,
    kBias,
    kHidden,
    kHiddenBias,
    kOut,
    kOffset,
    kSpread,
    kRate,
    kParts
  };
  struct Shape {
    const char* name;  ///< files store it, so it never changes
    int rows;
    int columns = 1;
    bool is_matrix = false;
  };
  using Rows = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Weights = Eigen::Map<Rows>;
  using ConstWeights = Eigen::Map<const Rows>;

  static constexpr int kUnits = 12;

  StateSpace(int states, int inputs, int units);
  /// Nothing for any other model.
  static std::optional<StateSpace> of(const Model& model);
  static std::optional<StateSpace> of(const Source& source, int states, int inputs);

  [[nodiscard]] int states() const { return shapes_[kBias].rows; }
  [[nodiscard]] int inputs() const { return shapes_[kOffset].rows - states(); }
  [[nodiscard]] int units() const { return shapes_[kHiddenBias].rows; }
  [[nodiscard]] int size() const { return offsets_[kParts]; }
  [[nodiscard]] const Shape& shape(Part which) const { return shapes_[which]; }
  [[nodiscard]] int size_of(Part which) const { return offsets_[which + 1] - offsets_[which]; }

  [[nodiscard]] Weights part(Vector& theta, Part which) const;
  [[nodiscard]] ConstWeights part(const Vector& theta, Part which) const;
  /// Where a part begins in theta.
  [[nodiscard]] int offset(Part which) const { return offsets_[which]; }
  [[nodiscard]] bool is_blank(VectorIn theta) const { return theta[offsets_[kRate]] == 0; }

 private:
  std::array<Shape, kParts> shapes_;
  std::array<int, kParts + 1> offsets_{};
};

}  // namespace flexplore::detail
