#pragma once

#include <vector>

#include "estimate/layers/layer_kernels.hpp"
#include "estimate/layers/layer_sweep.hpp"

namespace flexplore::detail {

/// The parameters of a layered model while it learns, and their running mean, which the model has.
///
/// A layer's weights are an origin plus a change. The change is kept standardised, so that steps
/// and decay mean the same in any units. Only the constructor allocates.
class LayerWeights {
 public:
  /// The origin is what the model has. The layering must outlive it.
  LayerWeights(const Layering& layering, Model model);

  /// Makes these parameters the origin.
  void start_from(VectorIn theta);
  /// Takes the layers' entries of theta as drawn for standardised data, with the origin zero.
  void take_as_drawn(VectorIn theta);

  /// Keeps what the user or a bound has written into the model. Returns true if there is any.
  bool follow_edits();
  /// Converts the changes to the layers' present units.
  void follow_units();

  /// Moves a layer against this direction.
  void descend(int layer, kernel::Descent descent, const Floats& direction);
  /// Takes an input's effect away.
  void silence(int layer, int input);
  /// The latest value of one of the other parameters, by its index among those.
  [[nodiscard]] double other(Eigen::Index j) const { return origin_[layering_.others[j]]; }
  /// Gives it a new value, which has this share in the mean.
  void move_other(Eigen::Index j, double value, double averaging);

  /// Gives the model the means.
  void show_means();
  /// Gives the model the latest values.
  void show_latest();
  /// Gives a sweep the latest values.
  void load(LayerSweep& sweep) const;

  void serialize(Archive& archive);

 private:
  struct Learned {
    void take_units(const DenseLayer& dense);

    Floats change, mean;
    Vector centres{}, gains{}, sizes{};  ///< the units of those two
  };

  void show(Floats Learned::* which);

  const Layering& layering_;
  Model model_;
  Vector origin_;  ///< with the latest values of the other parameters
  Vector other_means_;
  Vector shown_;                ///< what the model was last given
  std::uint64_t revision_ = 0;  ///< of the model then
  std::vector<Learned> layers_;
};

}  // namespace flexplore::detail
