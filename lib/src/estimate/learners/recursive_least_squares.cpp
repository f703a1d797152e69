// Recursive least squares: theta += M^-1 V'(rate - f), with M after its update.

#include "estimate/learners/training.hpp"
#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

class LeastSquares final : public Training {
 public:
  explicit LeastSquares(const Learning& parts)
      : dynamics_(parts.dynamics),
        information_(parts.information),
        error_(1, dynamics_.model().states()),
        step_(dynamics_.model().parameter_count()) {}

  bool learn(const Context& /*context*/, VectorIn z, VectorIn rate) override {
    dynamics_.predict(as_row(z), error_);
    error_ = rate.transpose() - error_;
    return error_.allFinite();
  }

  void conclude(const Context& context, MatrixIn features) override {
    step_.setZero();
    for (const GramInverse::Block& block : information_.blocks()) {
      for (int c = 0; c < std::ssize(block.outputs); ++c) {
        for (const int i : block.parameters) step_[i] += features(i, c) * error_(block.outputs[c]);
      }
    }
    information_.solve(step_);
    step_ += context.model.parameters();
    try_parameters(context.model, step_);
  }

 private:
  Dynamics& dynamics_;
  GramInverse& information_;
  Matrix error_;
  Vector step_;
};

/// Whether V is the same at other parameters.
bool is_linear(Model model) {
  Generator generator(0);
  const auto draw = [&] { return generator.uniform(0.1, 0.9); };
  const Matrix points = Matrix::NullaryExpr(2, model.states() + model.inputs(), draw);
  Matrix before(model.parameter_count(), 2 * model.feature_width());
  Matrix after = before;
  const Vector theta = model.parameters();
  model.features(points, before);
  model.set_parameters(theta.unaryExpr([&](double x) { return x * (1 + draw()) + draw(); }));
  model.features(points, after);
  model.set_parameters(theta);
  return !((before - after).array().abs() > 1e-5 * (before.array().abs() + after.array().abs()))
              .any();
}

}  // namespace

std::unique_ptr<Training> make_training(const learner::LeastSquares& /*options*/,
                                        const Learning& parts) {
  require(!parts.dynamics.delay_line().open,
          "least-squares keeps no transitions to pair again, so it cannot estimate the delay; give "
          "the delay, or use gauss-newton or adam");
  require(is_linear(parts.dynamics.model()),
          "least-squares needs a model that is linear in its parameters, and this one is not; use "
          "gauss-newton or adam");
  return std::make_unique<LeastSquares>(parts);
}

}  // namespace flexplore::detail
