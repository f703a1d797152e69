#pragma once

#include <memory>
#include <numeric>
#include <vector>

#include "compiled/derivatives.hpp"
#include "flexplore/model.hpp"
#include "support/angles.hpp"

namespace flexplore::detail {

/// What the sensors read at z = (x, u): y = g(z, theta), which is some of the states, or the
/// model's `observe`. Where that throws, results are not finite. Copies share the workspace. With
/// the compiled engine nothing allocates.
class Sensors {
 public:
  /// Without `measured`, they are those of `observe`. Throws BadInput for a bad index.
  Sensors(Model model, std::vector<int> measured, const std::vector<int>& angles);
  /// The same sensors, as an extension of their model reads them.
  Sensors(Model extension, const Sensors& inner);

  [[nodiscard]] int size() const { return size_; }
  /// The state that each sensor reads. Empty under `observe`.
  [[nodiscard]] const std::vector<int>& measured() const { return measured_; }
  /// Whether each state has a sensor, but for those that an extension adds.
  [[nodiscard]] bool read_every_state() const { return read_every_state_; }
  /// Whether a reading turns with an angle, and so may wrap.
  [[nodiscard]] bool wraps(int sensor) const { return wraps_[sensor] != 0; }
  [[nodiscard]] bool see_inputs() const { return see_inputs_; }
  [[nodiscard]] double difference(int sensor, double a, double b) const {
    return wraps(sensor) ? wrapped(a - b) : a - b;
  }

  /// outputs (N x p) = g at each point.
  void read(MatrixIn points, MatrixOut outputs) const;
  /// The same with gradients. Those of sensor j at point i are row j N + i of `by_state`, and that
  /// column of `by_theta`.
  void linearize(MatrixIn points, MatrixOut outputs, MatrixOut by_theta, MatrixOut by_state) const;
  /// With s the sum of the weights (N x p) times g: adds ds/dx to `pulled`, and ds/dtheta to
  /// `gradient`. It allocates.
  void pull(MatrixIn points, MatrixIn weights, MatrixOut pulled, VectorOut gradient) const;
  /// Moves x as little as possible, counted in `sizes`, to give these readings under the input u.
  void match(VectorIn reading, VectorIn u, VectorIn sizes, VectorOut x) const;

 private:
  /// False if the model threw.
  template <class Call>
  bool attempt(const Call& call) const;
  void probe(const std::vector<int>& angles);

  Model model_;
  std::vector<int> measured_;
  int size_;
  std::vector<char> wraps_;
  bool see_inputs_ = false, read_every_state_ = false;
  std::shared_ptr<Pass> pass_;
  mutable Matrix seeds_, point_, outputs_, by_theta_, by_state_;
};

/// `measured` for readings of the whole state.
inline std::vector<int> every_state(const Model& model) {
  std::vector<int> all(model.states());
  std::iota(all.begin(), all.end(), 0);
  return all;
}

}  // namespace flexplore::detail
