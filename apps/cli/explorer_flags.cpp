#include "cli/explorer_flags.hpp"

#include <algorithm>
#include <array>
#include <cstdio>
#include <string_view>
#include <utility>

#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

using detail::kLearnerNames;
using detail::kPolicyNames;
using detail::require;

// In the order of the enumerators.
constexpr std::array kEngines{"auto", "autograd", "compiled"};

std::string listed(const auto& names) {
  std::string text;
  for (const char* name : names) text += (text.empty() ? "" : ", ") + std::string(name);
  return text;
}

std::size_t index_of(std::string_view kind, const auto& names, const std::string& name) {
  const auto found = std::find(names.begin(), names.end(), name);
  require(found != names.end(), "unknown {} '{}'; choose {}", kind, name, listed(names));
  return static_cast<std::size_t>(found - names.begin());
}

/// Makes `choice` the named alternative. If it is that one already, it keeps its settings.
template <class... Kinds>
void choose(std::variant<Kinds...>& choice, std::size_t index) {
  if (index != choice.index()) choice = std::array{std::variant<Kinds...>(Kinds{})...}.at(index);
}

template <class Target, class Value>
void set_if_given(Target& target, const std::optional<Value>& value) {
  if (value) target = *value;
}

template <class Value>
void set_if_given(std::optional<Value>& target, const std::optional<Value>& value) {
  if (value) target = value;
}

template <class Value>
void set_if_given(std::vector<Value>& target, const std::vector<Value>& values) {
  if (!values.empty()) target = values;
}

Options applied(const ExplorerFlags& flags, Options options, const std::string& policy,
                const std::string& learner) {
  if (!policy.empty()) choose(options.policy, index_of("policy", kPolicyNames, policy));
  if (!learner.empty()) choose(options.learner, index_of("learner", kLearnerNames, learner));
  if (flags.learning_rate == 0.0)
    choose(options.learner, index_of("learner", kLearnerNames, "adam"));

  if (auto* adam = std::get_if<learner::Adam>(&options.learner)) {
    set_if_given(adam->learning_rate, flags.learning_rate);
    set_if_given(adam->batch, flags.batch);
  }
  if (auto* flex = std::get_if<policy::Flex>(&options.policy)) set_if_given(flex->row, flags.row);
  if (auto* periodic = std::get_if<policy::Periodic>(&options.policy)) {
    if (flags.resonance > 0) periodic->period = flags.resonance;
    set_if_given(periodic->period, flags.period);
  }
  options.seed = flags.seed;
  set_if_given(options.regularization, flags.regularization);
  set_if_given(options.forgetting, flags.forgetting);
  set_if_given(options.smoothing, flags.smoothing);
  set_if_given(options.exact_limit, flags.exact_limit);
  set_if_given(options.angles, flags.angles);
  set_if_given(options.limits.input_min, flags.limits.input_min);
  set_if_given(options.limits.input_max, flags.limits.input_max);
  set_if_given(options.limits.input_rate, flags.limits.input_rate);
  set_if_given(options.limits.state_min, flags.limits.state_min);
  set_if_given(options.limits.state_max, flags.limits.state_max);
  return options;
}

}  // namespace

std::vector<Flag> ExplorerFlags::flags() {
  return {
      {"--policy", &policy, "How inputs are chosen (default flex): " + listed(kPolicyNames)},
      {"--learner", &learner, "How the weights are learned: " + listed(kLearnerNames)},
      {"--engine", &engine, "How derivatives are computed: " + listed(kEngines)},
      {"--seed", &seed, "The seed of every random draw (default 0)"},
      {"--lr", &learning_rate, "Adam's learning rate; 0 freezes the weights, with any learner"},
      {"--batch", &batch, "How many of the latest transitions an Adam step uses"},
      {"--regularization", &regularization, "The Gram matrix starts as this times the identity"},
      {"--forgetting", &forgetting, "Multiplies the Gram matrix at each step; from 0.5 to 1"},
      {"--smoothing", &smoothing, "Learn from the mean of this many transitions, against noise"},
      {"--exact-limit", &exact_limit,
       "Above this many coupled parameters, the Gram matrix is block-diagonal"},
      {"--angles", &angles, "The states that wrap around, counted from 0"},
      {"--row", &row, "For flex: the paper's rank-one rule on this output alone, counted from 0"},
      {"--period", &period, "For periodic: the period in steps"},
      {"--input-min", &limits.input_min, "The lowest value of each input; -inf for no limit"},
      {"--input-max", &limits.input_max, "The highest value of each input; inf for no limit"},
      {"--input-rate", &limits.input_rate, "The largest change of each input in one step"},
      {"--state-min", &limits.state_min, "The lowest value of each state, kept as a best effort"},
      {"--state-max", &limits.state_max, "The highest value of each state, kept as a best effort"},
  };
}

Options ExplorerFlags::apply(const Options& defaults) const {
  return apply_to_each(defaults, {policy}, {learner}).front();
}

std::vector<Options> ExplorerFlags::apply_to_each(const Options& defaults,
                                                  const std::vector<std::string>& policies,
                                                  const std::vector<std::string>& learners) const {
  std::vector<Options> all;
  for (const std::string& policy_name : policies) {
    for (const std::string& learner_name : learners) {
      all.push_back(applied(*this, defaults, policy_name, learner_name));
    }
  }
  const auto require_use = [&](bool given, std::string_view flag, const std::string& user) {
    const auto uses = [&](const Options& options) {
      return name_of(options.policy) == user || name_of(options.learner) == user;
    };
    require(!given || all.empty() || std::ranges::any_of(all, uses),
            "{} applies only to {}, which is not in use", flag, user);
  };
  require_use(learning_rate.has_value(), "--lr", "adam");
  require_use(batch.has_value(), "--batch", "adam");
  require_use(row.has_value(), "--row", "flex");
  require_use(period.has_value(), "--period", "periodic");
  return all;
}

Engine parse_engine(const std::string& name) {
  return static_cast<Engine>(index_of("engine", kEngines, name));
}

std::string name_of(Engine engine) { return kEngines.at(static_cast<std::size_t>(engine)); }

std::string name_of(const PolicyChoice& policy) { return detail::name_of(policy); }
std::string name_of(const LearnerChoice& learner) { return detail::name_of(learner); }

}  // namespace flexplore::cli
