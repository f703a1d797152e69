#pragma once

#include <memory>
#include <optional>

#include "compiled/derivatives.hpp"
#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// An input of zero would send a robot's servos to another pose, or let its motors drop it. So the
/// input that holds its first pose is the nominal one, wherever the user gives none.
class PoseHolder {
 public:
  /// At first it holds Options::start, or else the file's first pose.
  PoseHolder(const Model& robot, const Options& options);

  /// Takes the input that the rig has, or else the positions in this reading. It does not allocate.
  void hold(VectorIn reading, const std::optional<Eigen::Ref<const Vector>>& applied);
  [[nodiscard]] const Vector& input() const { return input_; }

  void serialize(Archive& archive) { archive.numbers(input_); }

 private:
  void find_input();

  Model model_;
  std::vector<int> measured_;  ///< the state of each reading, as far as that is known
  std::unique_ptr<Derivatives> engine_;
  Matrix pose_;
  Vector input_, low_, high_;
};

}  // namespace flexplore::detail
