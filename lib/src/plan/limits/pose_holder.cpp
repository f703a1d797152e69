#include "plan/limits/pose_holder.hpp"

#include "model/state.hpp"
#include "plan/limits/input_limits.hpp"
#include "robot/robot.hpp"

namespace flexplore::detail {

PoseHolder::PoseHolder(const Model& robot, const Options& options)
    : model_(robot),
      measured_(options.measured),
      engine_(make_compiled_engine(holding_graph(*state_of(robot).robot),
                                   full_sparsity(robot.inputs(), robot.parameter_count()))),
      pose_(1, robot.states() / 2),
      input_(robot.inputs()),
      low_(limit_values("input_min", options.limits.input_min, robot.inputs(), -HUGE_VAL)),
      high_(limit_values("input_max", options.limits.input_max, robot.inputs(), HUGE_VAL)) {
  const std::vector<Joint>& joints = state_of(robot).robot->mechanism.joints;
  for (int j = 0; j < pose_.size(); ++j) {
    pose_(j) = j < std::ssize(options.start) ? options.start[j] : joints[j].start;
    if (options.measured.empty() && robot.outputs() == 0) measured_.push_back(j);
  }
  find_input();
}

void PoseHolder::hold(VectorIn reading, const std::optional<Eigen::Ref<const Vector>>& applied) {
  for (int j = 0; j < std::ssize(measured_); ++j) {
    if (measured_[j] < pose_.size() && std::abs(reading[j]) < 1e15)
      pose_(measured_[j]) = reading[j];
  }
  find_input();
  if (applied) input_ = applied->cwiseMax(low_).cwiseMin(high_).cwiseMax(-1e15).cwiseMin(1e15);
}

void PoseHolder::find_input() {
  engine_->set_parameters(model_.parameters());
  engine_->predict(pose_, Eigen::Map<Matrix>(input_.data(), 1, input_.size()));
  input_ = (input_.array().abs() < 1e15).select(input_, 0).cwiseMax(low_).cwiseMin(high_);
}

}  // namespace flexplore::detail
