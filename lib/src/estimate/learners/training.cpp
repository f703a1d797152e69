// Which learner suits which integrator, and a user's own learner as a built-in one.

#include "estimate/learners/training.hpp"

#include <utility>

#include "model/state.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

class OwnTraining final : public Training {
 public:
  OwnTraining(std::shared_ptr<Learner> learner, const Dynamics& dynamics)
      : learner_(std::move(learner)),
        dynamics_(dynamics),
        z_(dynamics.model().states() + dynamics.model().inputs()) {}

  bool learn(const Context& context, VectorIn z, VectorIn rate) override {
    const int d = context.model.states();
    z_ << z.head(d), dynamics_.delay_line().mean_input(z, d, context.model.inputs());
    learner_->learn(context, z_, rate);
    return true;
  }
  void serialize(Archive& archive) override { learner_->serialize(archive); }

 private:
  std::shared_ptr<Learner> learner_;
  const Dynamics& dynamics_;
  Vector z_;
};

}  // namespace

std::unique_ptr<Training> make_training(const std::shared_ptr<Learner>& own,
                                        const Learning& parts) {
  require(own != nullptr, "the learner is null");
  return std::make_unique<OwnTraining>(own, parts.dynamics);
}

bool has_given_information(const Options& options) {
  const auto* flex = std::get_if<policy::Flex>(&options.policy);
  return options.regularization || (flex != nullptr && (flex->row || flex->random_row));
}

std::string obstacle_to(const Options& options, const Model& model, Integrator integrator) {
  if (std::holds_alternative<learner::Adam>(options.learner)) return {};
  const bool own = std::holds_alternative<std::shared_ptr<Learner>>(options.learner);
  const bool euler = integrator == Integrator::euler;
  if (!euler && !std::holds_alternative<learner::GaussNewton>(options.learner)) {
    return fmt::format(
        "{} cannot work with the integrator {}, {}; use gauss-newton or adam, or euler",
        own ? "a learner of your own" : "least-squares", name_of(integrator),
        own ? "as it is given rates to hold against f itself"
            : "under which no step is linear in the parameters");
  }
  if (own) return {};
  std::size_t coupled = euler ? 0 : model.parameter_count();
  for (const Sparsity::Block& block : sparsity_of(model).blocks) {
    coupled = std::max(coupled, block.parameters.size());
  }
  if (std::cmp_less_equal(coupled, options.exact_limit)) return {};
  return fmt::format(
      "{} needs the exact Gram inverse, but the model couples {} parameters and exact_limit is {}; "
      "use adam, or raise exact_limit",
      name_of(options.learner), coupled, options.exact_limit);
}

}  // namespace flexplore::detail
