#pragma once

#include <array>

#include "estimate/layers/layer_kernels.hpp"

namespace flexplore::detail {

/// Adam's moments for one layer, in the eigenbases of its two Kronecker factors. There the entries
/// of a gradient are nearly uncorrelated, as Adam takes them to be (SOAP: Vyas et al., 2024).
class EigenAdam {
 public:
  /// Three matrices with room for any factor, and for a batch.
  using Work = std::array<Floats, 3>;
  enum Side : std::uint8_t { kInputs, kAdjoints };

  EigenAdam(int outputs, int columns);

  /// Moves a basis towards the eigenvectors of this factor, by one step of orthogonal iteration.
  void follow(Side side, const Floats& factor, Work& work);

  /// Keeps the gradient that lies in work[0]. No basis may move before the step.
  void take_gradient(Work& work);
  /// The same for the product of the adjoints and the transposed inputs.
  void take_gradient(const Floats& adjoints, const Floats& inputs, Work& work);
  /// Adds that gradient to the moments. Returns the direction of the step back, within `work`.
  const Floats& step(kernel::Shares shares, Work& work);

  void serialize(Archive& archive);

 private:
  std::array<Floats, 2> bases_;      ///< a vector in each row
  Floats input_columns_;             ///< the transpose of the first
  Floats gradient_, mean_, square_;  ///< in the bases
};

}  // namespace flexplore::detail
