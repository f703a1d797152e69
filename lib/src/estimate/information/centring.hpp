#pragma once

#include <vector>

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// A change of variables under which a layer sees its features around their means: the centred
/// bias is the raw one plus each weight times its feature's mean.
struct Centring {
  struct Shift {
    int bias, weight;  ///< places in theta
    double mean;
  };

  void to_raw(VectorOut values) const {
    for (const auto& [bias, weight, mean] : shifts) values[bias] -= mean * values[weight];
  }
  void to_centred(VectorOut values) const {
    for (const auto& [bias, weight, mean] : shifts) values[bias] += mean * values[weight];
  }
  /// Turns a gradient in the raw parameters into that in the centred ones.
  void pull_back(VectorOut slopes) const {
    for (const auto& [bias, weight, mean] : shifts) slopes[weight] -= mean * slopes[bias];
  }

  std::vector<Shift> shifts;
};

}  // namespace flexplore::detail
