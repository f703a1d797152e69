#include <cmath>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "support/test.hpp"

namespace {

using namespace flexplore;
using namespace flexplore::cli;

TEST_CASE("lists take signs and infinities, and bad numbers name their flag") {
  std::vector<double> values{9};
  const Flag list{"--input-min", &values, ""};
  assign(list, {"-1,-inf,+2.5e1"});
  CHECK(values == std::vector{-1.0, -HUGE_VAL, 25.0});
  CHECK(value_of(list) == "-1,-inf,25");
  CHECK_REFUSED("--input-min: '1x' is not a number", assign(list, {"1x"}));
  CHECK_REFUSED("is not a number", assign(list, {"nan"}));
  CHECK_REFUSED("empty entry", assign(list, {"1,,2"}));
  std::uint64_t seed = 0;
  CHECK_REFUSED("from 0 up", assign({"--seed", &seed, ""}, {"-1"}));
  int steps = 0;
  CHECK_REFUSED("out of range", assign({"--steps", &steps, ""}, {"99999999999"}));
}

TEST_CASE("every name chooses the policy or learner of that name") {
  ExplorerFlags flags;
  flags.policy = "held-random";
  flags.learner = "gauss-newton";
  CHECK(std::holds_alternative<policy::HeldRandom>(flags.apply({}).policy));
  CHECK(std::holds_alternative<learner::GaussNewton>(flags.apply({}).learner));
  const std::vector<std::pair<PolicyChoice, std::string>> names{
      {policy::Flex{}, "flex"},           {policy::Lookahead{}, "lookahead"},
      {policy::Random{}, "random"},       {policy::MaxRandom{}, "max-random"},
      {policy::Periodic{}, "periodic"},   {policy::Uniform{}, "uniform"},
      {policy::Episodic{}, "episodic"},   {policy::Prbs{}, "prbs"},
      {policy::Multisine{}, "multisine"}, {policy::Chirp{}, "chirp"}};
  for (const auto& named : names) CHECK(name_of(named.first) == named.second);
  flags.policy = "greedy";
  CHECK_REFUSED("unknown policy 'greedy'; choose flex, ", flags.apply({}));
}

TEST_CASE("naming a system's own learner keeps its settings") {
  ExplorerFlags flags;
  flags.learner = "adam";
  flags.batch = 7;
  const auto adam = std::get<learner::Adam>(flags.apply({.learner = learner::Adam{0.1}}).learner);
  CHECK(adam.learning_rate == 0.1);
  CHECK(adam.batch == 7);
}

TEST_CASE("--lr 0 freezes any learner, and other rates need Adam") {
  ExplorerFlags flags;
  flags.learner = "least-squares";
  flags.learning_rate = 0;
  CHECK(std::get<learner::Adam>(flags.apply({}).learner).learning_rate == 0);
  flags.learning_rate = 0.1;
  CHECK_REFUSED("--lr applies only to adam", flags.apply({}));
  CHECK(flags.apply_to_each({}, {"flex", "random"}, {"adam", "gauss-newton"}).size() == 4);
}

}  // namespace
