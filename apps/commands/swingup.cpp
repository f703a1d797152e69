#include <fmt/format.h>

#include <memory>
#include <string_view>

#include "cli/command.hpp"
#include "competitors/competitors.hpp"
#include "mujoco/plant.hpp"
#include "support/require.hpp"
#include "sweep/sweep.hpp"
#include "swingup/results.hpp"

namespace flexplore::cli {
namespace {

class Swingup final : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {
        "swingup", "Count the samples until a controller swings the plant up",
        "  flexplore swingup dm-pendulum --out pendulum\n"
        "  flexplore swingup dm-cartpole --policies flex,lookahead --learners adam,gauss-newton\n"
        "  flexplore swingup dm-cartpole --policies true-model,rhc,max,sac --seeds 5 --json"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"SYSTEM", &protocol_.system, "dm-pendulum or dm-cartpole", true},
        {"--samples", &protocol_.samples, "Give up after this many samples (default 2000)"},
        {"--keep-going", &protocol_.keep_going, "Go on exploring after the first success"}};
    for (Flag& flag : sweep_.flags()) {
      if (flag.target == decltype(flag.target)(&sweep_.policies)) {
        flag.help += "; also true-model and the competitors rhc, max and sac";
      }
      all.push_back(flag);
    }
    return all;
  }

#ifndef FLEXPLORE_HAS_MUJOCO
  void run() override {
    throw BadInput("swingup needs MuJoCo; install libmujoco-dev and build flexplore again");
  }
#else
  void run() override {
    sweep::join_ranks();
    sweep_.validate();
    detail::require_between("--samples", protocol_.samples, 1, 1e7);
    protocol_.engine = parse_engine(sweep_.explorer.engine);
    swingup::Results results{protocol_, sweep_.explorer.seed(), rows()};

    const auto outcomes = sweep::run_trials(trials(results), sweep_);
    if (!outcomes) return;
    for (std::size_t i = 0; i < outcomes->size(); ++i) {
      results.rows[i / sweep_.seeds].trials.push_back(swingup::TrialResult::unpack((*outcomes)[i]));
    }
    fmt::print("{}", sweep_.json ? results.json() : results.text());
    if (!sweep_.out.empty()) results.save(sweep_.out);
  }

 private:
  /// A row for each of the library's policies with each learner, and one for each other method.
  std::vector<swingup::Results::Row> rows() {
    const auto stands_alone = [](const std::string& policy) {
      return policy == swingup::kTrueModel || competitors::is_competitor(policy);
    };
    swingup::make_task(protocol_.system, 0);  // refuses other systems
    const systems::Description about = systems::MujocoPlant(protocol_.system, 0).description();
    sweep_.explorer.resonance = about.period;
    std::vector<std::string> policies = sweep_.policies;
    std::erase_if(policies, stands_alone);
    sweep::SweepFlags plain;
    plain.explorer.engine = sweep_.explorer.engine;
    detail::require(!policies.empty() || (sweep_.settings() == plain.settings() &&
                                          sweep_.learners == plain.learners),
                    "true-model, rhc, max and sac would ignore the explorer's flags and learners");
    std::vector<Options> all;
    try {
      all = sweep_.explorer.apply_to_each(about.options, policies, sweep_.learners);
    } catch (const BadInput& error) {
      if (!std::string_view(error.what()).starts_with("unknown policy")) throw;
      detail::refuse("{}, true-model, rhc, max, sac", error.what());
    }
    for (const Options& options : all) systems::require_suitable(about, options);

    std::vector<swingup::Results::Row> result;
    for (auto options = all.begin(); const std::string& policy : sweep_.policies) {
      if (stands_alone(policy)) {
        result.push_back({{policy, policy == swingup::kTrueModel ? "none" : "own"}});
        continue;
      }
      for (std::size_t i = 0; i < sweep_.learners.size(); ++i, ++options) {
        result.push_back({{name_of(options->policy), name_of(options->learner), *options}});
      }
    }
    return result;
  }

  [[nodiscard]] std::vector<sweep::Trial> trials(const swingup::Results& results) const {
    std::vector<sweep::Trial> all;
    for (const swingup::Results::Row& row : results.rows) {
      for (int i = 0; i < sweep_.seeds; ++i) {
        const std::uint64_t seed = results.first_seed + i;
        all.push_back(
            {fmt::format("swingup {} {} {} {} {} {} {}", protocol_.system, protocol_.samples,
                         protocol_.keep_going, row.method.policy, row.method.learner, seed,
                         sweep_.settings()),
             [this, &row, seed] { return run_trial(protocol_, row.method, seed).pack(); }});
      }
    }
    return all;
  }
#endif

 private:
  swingup::Protocol protocol_;
  sweep::SweepFlags sweep_{
      .policies = {swingup::kTrueModel, "flex", "lookahead", "held-random", "random"}, .out = {}};
};

const bool kRegistered = register_command(std::make_unique<Swingup>());

}  // namespace
}  // namespace flexplore::cli
