#include "plan/limits/plans.hpp"

#include "support/memory.hpp"

namespace flexplore::detail {

Plans::Plans(int count, int horizon, const Planning& planning)
    : count_(count),
      horizon_(horizon),
      dynamics_(planning.dynamics),
      limits_(planning.limits),
      history_(planning.history),
      law_(planning.law) {
  const Model& model = dynamics_.model();
  require_memory("the plans", 16.0 * count * (horizon + 1) * (model.states() + model.inputs()));
  middle_.resize(model.inputs());
  wanted_.setZero(model.inputs(), count * horizon);
  points_.resize(count * (horizon + 1), model.states() + model.inputs());
}

void Plans::draw_stretch(Generator& generator, int c, int from, int to, bool gentle) {
  auto inputs = plan(c);
  limits_.draw_extreme(generator, inputs.col(from));
  if (gentle && generator.below(3) == 0) {
    limits_.middle(middle_);
    inputs.col(from) = middle_ + generator.uniform(0, 1) * (inputs.col(from) - middle_);
    limits_.confine(inputs.col(from));
  }
  for (int t = from + 1; t < std::min(to, horizon_); ++t) inputs.col(t) = inputs.col(from);
}

void Plans::draw(Generator& generator, MatrixIn best, bool gentle) {
  const auto length = [&] { return 1 + generator.below(std::max(1, 3 * horizon_ / 4)); };
  for (int c = 0; c < count_; ++c) {
    if (2 * c < count_) {
      plan(c) = best;
      const int start = generator.below(horizon_ + horizon_ / 4) - horizon_ / 4;
      const int from = std::max(start, 0);
      if (c > 0) draw_stretch(generator, c, from, from + (length() + 1) / 2, gentle);
      continue;
    }
    for (int from = 0, to = 0; from < horizon_; from = to) {
      to = from + length();
      draw_stretch(generator, c, from, to, gentle);
    }
  }
}

void Plans::roll_out(VectorIn x) {
  points_.topLeftCorner(count_, x.size()).rowwise() = x.transpose();
  follow(nullptr);
}

void Plans::roll_out(MatrixIn starts, const Matrix& bias) {
  points_.topLeftCorner(count_, starts.cols()) = starts;
  follow(&bias);
}

void Plans::follow(const Matrix* bias) {
  const Eigen::Index m = wanted_.rows();
  const Eigen::Index d = points_.cols() - m;
  for (int t = 0; t <= horizon_; ++t) {
    auto now = points_.middleRows(t * count_, count_);
    for (int c = 0; c < count_; ++c) {
      const auto added = plan(c).col(std::min(t, horizon_ - 1));
      const Eigen::Map<const Eigen::RowVectorXd> wanted(
          law_.is_active() ? law_.sum(t, now.row(c), added).data() : added.data(), m);
      auto input = now.row(c).tail(m);
      if (!limits_.has_rate()) {
        input = wanted;
        continue;
      }
      if (t == 0) {
        input = history_.asked().transpose();
      } else {
        input = at(t - 1).row(c).tail(m);
      }
      input += limits_.reach(input, wanted) * (wanted - input);
    }
    if (t == horizon_) break;
    dynamics_.advance(now, points_.block((t + 1) * count_, 0, count_, d), {}, bias);
  }
}

void Plans::advance(Matrix& plan) {
  for (Eigen::Index t = 0; t + 1 < plan.cols(); ++t) plan.col(t) = plan.col(t + 1);
}

}  // namespace flexplore::detail
