#include <algorithm>
#include <cmath>
#include <sstream>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "support/spelling.hpp"
#include "support/test.hpp"

namespace flags_test {

using namespace flexplore;
using namespace flexplore::cli;

/// These tests stand in for the command, which says so at its start.
const bool kSpeaksAsCommand = (detail::speak_as(detail::FrontEnd::command), true);

/// Assigns "name value name value ...".
void give(const std::vector<Flag>& flags, const std::string& text) {
  std::istringstream words(text);
  for (std::string name, value; words >> name >> value;) {
    const auto flag = std::ranges::find(flags, "--" + name, first_name);
    REQUIRE_MESSAGE(flag != flags.end(), name);
    assign(*flag, {value});
  }
}

Options options_from(const std::string& text, const Options& defaults = {}) {
  ExplorerFlags flags;
  give(flags.flags_with_dt(), text);
  return flags.apply(defaults);
}

template <class Policy>
Policy policy_from(const std::string& text) {
  return std::get<Policy>(options_from("policy " + text).policy);
}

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
  give(flags.flags(), "batch 7");
  const auto adam = std::get<learner::Adam>(flags.apply({.learner = learner::Adam{0.1}}).learner);
  CHECK(adam.learning_rate == 0.1);
  CHECK(adam.batch == 7);
}

TEST_CASE("--lr 0 freezes any learner, and other rates need Adam") {
  ExplorerFlags flags;
  flags.learner = "least-squares";
  give(flags.flags(), "lr 0");
  CHECK(std::get<learner::Adam>(flags.apply({}).learner).learning_rate == 0);
  give(flags.flags(), "lr 0.1");
  CHECK_REFUSED("--lr applies only to adam", flags.apply({}));
  CHECK(flags.apply_to_each({}, {"flex", "random"}, {"adam", "gauss-newton"}).size() == 4);
}

TEST_CASE("each common flag reaches its field") {
  const Options options = options_from(
      "dt 0.5 gamma 2 angles 3,4 smoothing 5 regularization 6 forgetting 0.7 exact-limit 8 seed 9 "
      "integrator rk4 delay 1.5 input-min 10 input-max 11 input-rate 12 state-min 13 state-max 14 "
      "state-horizon 15");
  CHECK(options.dt == 0.5);
  CHECK(options.gamma == 2);
  CHECK(options.angles == std::vector{3, 4});
  CHECK(options.smoothing == 5);
  CHECK(options.regularization == 6);
  CHECK(options.forgetting == 0.7);
  CHECK(options.exact_limit == 8);
  CHECK(options.seed == 9);
  CHECK(options.integrator == Integrator::rk4);
  CHECK(options.delay.value().steps == 1.5);
  CHECK_FALSE(options.delay.value().estimated);
  CHECK(options.limits.input_min == std::vector{10.0});
  CHECK(options.limits.input_max == std::vector{11.0});
  CHECK(options.limits.input_rate == std::vector{12.0});
  CHECK(options.limits.state_min == std::vector{13.0});
  CHECK(options.limits.state_max == std::vector{14.0});
  CHECK(options.limits.state_horizon == 15);
  CHECK(options_from("delay auto").delay.value().estimated);
}

TEST_CASE("a comma in an index does not part two names") {
  CHECK(options_from("focus w[0,1],mass,b[2],c[,d").focus ==
        std::vector<std::string>{"w[0,1]", "mass", "b[2]", "c[", "d"});
}

TEST_CASE("a flag replaces its default, even by zero, and the others stay") {
  const Options defaults{.gamma = 3, .integrator = Integrator::adaptive, .delay = 2};
  const Options options = options_from("integrator euler delay 0", defaults);
  CHECK(options.integrator == Integrator::euler);
  CHECK(options.delay.value().steps == 0);
  CHECK(options.gamma == 3);
  CHECK_FALSE(options_from("").integrator.has_value());
  CHECK_FALSE(options_from("").delay.has_value());
}

TEST_CASE("each setting of a policy or a learner reaches its field") {
  CHECK(policy_from<policy::Flex>("flex row 0").row == 0);
  CHECK(policy_from<policy::Flex>("flex random-row true").random_row);
  CHECK(policy_from<policy::Lookahead>("lookahead horizon 3").horizon == 3);
  CHECK(policy_from<policy::Lookahead>("lookahead candidates 3").candidates == 3);
  CHECK(policy_from<policy::Episodic>("episodic horizon 3").horizon == 3);
  CHECK(policy_from<policy::Episodic>("episodic iterations 3").iterations == 3);
  CHECK(policy_from<policy::HeldRandom>("held-random hold 3").hold == 3);
  CHECK(policy_from<policy::Prbs>("prbs hold 3").hold == 3);
  CHECK(policy_from<policy::Periodic>("periodic period 3").period == 3);
  CHECK(policy_from<policy::Multisine>("multisine shortest-period 3").shortest_period == 3);
  CHECK(policy_from<policy::Multisine>("multisine longest-period 3").longest_period == 3);
  CHECK(policy_from<policy::Multisine>("multisine tones 3").tones == 3);
  CHECK(policy_from<policy::Chirp>("chirp shortest-period 3").shortest_period == 3);
  CHECK(policy_from<policy::Chirp>("chirp longest-period 3").longest_period == 3);
  CHECK(policy_from<policy::Chirp>("chirp sweep 3").sweep == 3);
  const Options options = options_from("learner gauss-newton capacity 3");
  CHECK(std::get<learner::GaussNewton>(options.learner).capacity == 3);
  CHECK_REFUSED("--hold applies only to held-random and prbs, which are not",
                options_from("hold 3"));
}

TEST_CASE("each of fit's flags reaches its field") {
  FitOptions options;
  std::vector<Flag> flags;
  for (const detail::Option& option : detail::table_of(options)) flags.push_back(flag_of(option));
  give(flags, "horizon 2 angles 3 iterations 4 max-rows 5 integrator adaptive delay 6");
  CHECK(options.horizon == 2);
  CHECK(options.angles == std::vector{3});
  CHECK(options.iterations == 4);
  CHECK(options.max_rows == 5);
  CHECK(options.integrator == Integrator::adaptive);
  CHECK(options.delay.value().steps == 6);
}

TEST_CASE("a value that breaks its rule is named") {
  const auto check = [](const std::string& text) {
    detail::check_options(options_from("dt 1 " + text));
  };
  CHECK_NOTHROW(check("delay auto"));
  CHECK_REFUSED("dt is 0; it must be positive", check("dt 0"));
  CHECK_REFUSED("delay is -1; it must be between 0 and 1000", check("delay -1"));
  CHECK_REFUSED("'soon' is not a number; give a number of steps, or auto", check("delay soon"));
  CHECK_REFUSED("unknown integrator 'rk5'; choose euler, rk4, adaptive", check("integrator rk5"));
  CHECK_REFUSED("longest_period is 9; it must be between 12",
                check("policy chirp longest-period 9"));
  CHECK_REFUSED("--lr: 'x' is not a number", check("lr x"));
}

}  // namespace flags_test
