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
/// them. The rate is zero until they have been set.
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
    int columns = 0;  ///< 0 for a vector
  };
  using Weights =
      Eigen::Map<Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>>;

  static constexpr int kUnits = 12;
  static std::array<Shape, kParts> shapes(int states, int inputs, int units = kUnits);

  /// Nothing for any other model.
  static std::optional<StateSpace> of(const Model& model);
  static std::optional<StateSpace> of(const Source& source, int states, int inputs);

  [[nodiscard]] Weights part(Vector& theta, Part which) const;
  /// Where a part begins in theta.
  [[nodiscard]] int offset(Part which) const { return offsets_[which]; }
  [[nodiscard]] bool is_blank(VectorIn theta) const { return theta[offsets_[kRate]] == 0; }
  /// The places of the columns of `linear` and `hidden` that are all zero: of the states and inputs
  /// that this part does not read. The values are the beginning of theta.
  [[nodiscard]] std::vector<int> unread_weights(VectorIn values) const;

 private:
  std::array<Shape, kParts> shapes_{};
  std::array<int, kParts> offsets_{};
};

}  // namespace flexplore::detail
