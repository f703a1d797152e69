// Checks the options and builds the explorer's parts.

#include "explorer_state.hpp"
#include "policies/policies.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using detail::require;
using detail::require_between;

constexpr int kRecent = 256;

class UserTraining final : public detail::Training {
 public:
  explicit UserTraining(std::shared_ptr<Learner> learner) : learner_(std::move(learner)) {
    require(learner_ != nullptr, "the learner is null");
  }
  bool learn(const Context& context, VectorIn z, VectorIn rate) override {
    learner_->learn(context, z, rate);
    return true;
  }
  void serialize(Archive& archive) override { learner_->serialize(archive); }

 private:
  std::shared_ptr<Learner> learner_;
};

const Options& checked(const Options& options, const Model& model) {
  detail::require_positive("dt", options.dt);
  if (options.regularization)
    require_between("regularization", *options.regularization, 1e-30, 1e30);
  require_between("forgetting", options.forgetting, 0.5, 1);
  require_between("smoothing", options.smoothing, 1, 10'000);
  require_between("exact_limit", options.exact_limit, 1, 1e9);
  detail::require_memory("the features", 8.0 * model.parameter_count() * model.feature_width());

  const bool least_squares = std::holds_alternative<learner::LeastSquares>(options.learner);
  if (least_squares || std::holds_alternative<learner::GaussNewton>(options.learner)) {
    for (const detail::Sparsity::Block& block : detail::sparsity_of(model).blocks) {
      require(
          std::ssize(block.parameters) <= options.exact_limit,
          "{} needs the exact Gram inverse, but the model couples {} parameters and exact_limit "
          "is {}; use adam, or raise exact_limit",
          least_squares ? "least-squares" : "gauss-newton", block.parameters.size(),
          options.exact_limit);
    }
  }
  return options;
}

detail::GramInverse::Settings information_settings(const Options& options) {
  // Under least squares the regularization also biases the estimate, so it is far smaller.
  const bool estimates = std::holds_alternative<learner::LeastSquares>(options.learner);
  return {.regularization = options.regularization,
          .relative_regularization = estimates ? 1e-9 : 1e-3,
          .forgetting = options.forgetting,
          .exact_limit = options.exact_limit,
          .share = !std::holds_alternative<learner::GaussNewton>(options.learner)};
}

template <class... Cases>
struct Overloaded : Cases... {
  using Cases::operator()...;
};
template <class... Cases>
Overloaded(Cases...) -> Overloaded<Cases...>;

}  // namespace

Explorer::State::State(Model learned, const Options& given)
    : options(checked(given, learned)),
      model(std::move(learned)),
      generator(options.seed),
      limits(model.inputs(), options.gamma, options.limits),
      filter(model.states(), model.inputs(), options),
      information(detail::sparsity_of(model), model.states(), model.parameter_count(),
                  information_settings(options)),
      guard(detail::StateGuard::make(model, limits, options.limits)),
      recent(kRecent, model.states(), model.inputs()),
      state(Vector::Zero(model.states())),
      input(limits.last()),
      theta_before(model.parameter_count()),
      point(1, model.states() + model.inputs()),
      features(model.parameter_count(), model.feature_width()) {
  using detail::make_training;
  training = std::visit(
      Overloaded{[&](const learner::Adam& adam) { return make_training(adam, model); },
                 [&](const learner::LeastSquares& least_squares) {
                   return make_training(least_squares, model, information);
                 },
                 [&](const learner::GaussNewton& gauss_newton) {
                   return make_training(gauss_newton, model, information, options);
                 },
                 [](const std::shared_ptr<Learner>& own) -> std::unique_ptr<detail::Training> {
                   return std::make_unique<UserTraining>(own);
                 }},
      options.learner);

  const detail::Parts parts{model, information, limits, guard.get(), generator};
  policy = std::visit(Overloaded{[&](const auto& built_in) { return make_policy(built_in, parts); },
                                 [](const std::shared_ptr<Policy>& own) { return own; }},
                      options.policy);
  require(policy != nullptr, "the policy is null");
}

}  // namespace flexplore
