#include "plan/trajectories.hpp"

#include "support/memory.hpp"

namespace flexplore::detail {

Trajectories::Trajectories(int count, int horizon, const Planning& planning)
    : count_(count), horizon_(horizon), planning_(planning) {
  const Model& model = planning.dynamics.model();
  require_memory("the plans", 16.0 * count * (horizon + 1) * (model.states() + model.inputs()));
  points_.resize(count * (horizon + 1), model.states() + model.inputs());
}

void Trajectories::roll_out(MatrixIn plans, VectorIn x) {
  points_.topLeftCorner(count_, x.size()).rowwise() = x.transpose();
  const auto& [dynamics, limits, history, law] = planning_;
  const Eigen::Index m = plans.rows();
  const Eigen::Index d = points_.cols() - m;
  for (int t = 0; t <= horizon_; ++t) {
    auto now = points_.middleRows(t * count_, count_);
    for (int c = 0; c < count_; ++c) {
      const auto added = plans.col(c * horizon_ + std::min(t, horizon_ - 1));
      const Eigen::Map<const Eigen::RowVectorXd> wanted(
          law.adds() ? law.sum(t, now.row(c), added).data() : added.data(), m);
      auto input = now.row(c).tail(m);
      if (!limits.has_rate()) {
        input = wanted;
        continue;
      }
      if (t == 0) {
        input = history.asked().transpose();
      } else {
        input = at(t - 1).row(c).tail(m);
      }
      input += limits.reach(input, wanted) * (wanted - input);
    }
    if (t == horizon_) break;
    dynamics.advance(now, points_.block((t + 1) * count_, 0, count_, d));
  }
}

}  // namespace flexplore::detail
