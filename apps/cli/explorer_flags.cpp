#include "cli/explorer_flags.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <array>
#include <type_traits>
#include <utility>

#include "cli/choices.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

using detail::kLearnerNames;
using detail::kPolicyNames;

// In the order of the enumerators.
constexpr std::array kEngines{"auto", "autograd", "compiled"};

/// Makes `choice` the named alternative. If it is that one already, it keeps its settings.
template <class... Kinds>
void choose(std::variant<Kinds...>& choice, std::size_t index) {
  if (index != choice.index()) choice = std::array{std::variant<Kinds...>(Kinds{})...}.at(index);
}

/// What holds a flag's value, so that one can tell whether it was given.
template <class Field>
using Holder = std::conditional_t<std::is_same_v<Field, int> || std::is_same_v<Field, double>,
                                  std::optional<Field>, Field>;

template <class Field>
void copy_to(Field* field, const auto& value) {
  const auto& held = std::get<Holder<Field>>(value);
  if constexpr (std::is_same_v<Holder<Field>, Field>) {
    *field = held;
  } else {
    *field = held.value();
  }
}

}  // namespace

Flag flag_of(const detail::Option& option) {
  Flag flag{.name = fmt::format("--{}", option.name),
            .target = std::visit([](auto* field) -> Flag::Target { return field; }, option.field),
            .help = std::string(option.help)};
  std::ranges::replace(flag.name, '_', '-');
  if (!option.short_name.empty()) flag.name = fmt::format("--{},{}", option.short_name, flag.name);
  if (std::holds_alternative<std::optional<Integrator>*>(option.field)) {
    flag.help += ": " + listed(detail::kIntegratorNames);
  }
  return flag;
}

std::vector<Flag> with_role_flags(std::vector<Flag> flags, ModelOptions& model) {
  flags.push_back(
      {"--physical", &model.physical, "These tensors are physical constants, whatever is guessed"});
  flags.push_back(
      {"--weights", &model.weights, "These tensors are a network's weights, whatever is guessed"});
  return flags;
}

bool ExplorerFlags::Entry::given() const {
  return std::visit(
      [](const auto& held) {
        if constexpr (requires { held.empty(); }) {
          return !held.empty();
        } else {
          return static_cast<bool>(held);
        }
      },
      value);
}

ExplorerFlags::ExplorerFlags() {
  Options options;
  const auto add_table = [&] {
    for (const detail::Option& option : detail::table_of(options)) add(option);
  };
  for (std::size_t i = 0; i < kLearnerNames.size(); ++i) {
    choose(options.learner, i);
    add_table();
  }
  for (std::size_t i = 0; i < kPolicyNames.size(); ++i) {
    choose(options.policy, i);
    add_table();
  }
}

void ExplorerFlags::add(const detail::Option& option) {
  auto found = std::ranges::find(entries_, option.name, &Entry::name);
  if (found == entries_.end()) {
    const auto empty = []<class Field>(Field* /*field*/) -> Entry::Value {
      return Holder<Field>{};
    };
    found = entries_.insert(found, {option.name, flag_of(option), std::visit(empty, option.field)});
  }
  if (!option.owner.empty() && std::ranges::count(found->owners, option.owner) == 0) {
    found->owners.push_back(option.owner);
  }
}

const ExplorerFlags::Entry& ExplorerFlags::entry(std::string_view name) const {
  return entries_.at(std::ranges::find(entries_, name, &Entry::name) - entries_.begin());
}

std::vector<Flag> ExplorerFlags::flags_with_dt() {
  std::vector<Flag> all{
      {"--policy", &policy, "How inputs are chosen (default flex): " + listed(kPolicyNames)},
      {"--learner", &learner, "How the weights are learned: " + listed(kLearnerNames)},
      {"--engine", &engine, "How derivatives are computed: " + listed(kEngines)}};
  for (Entry& each : entries_) {
    Flag& flag = all.emplace_back(each.flag);
    flag.target = std::visit([](auto& held) -> Flag::Target { return &held; }, each.value);
    flag.required = each.name == "dt";
    if (!each.owners.empty()) {
      flag.help = fmt::format("For {}: {}", fmt::join(each.owners, " and "), flag.help);
    }
  }
  all.push_back(
      {"--target", &target, "Explore for the sake of the predictions at the points in these logs"});
  return all;
}

std::vector<Flag> ExplorerFlags::flags() {
  std::vector<Flag> all = flags_with_dt();
  // A built-in system has its own period and its own score, and shows its whole state.
  std::erase_if(all, [](const Flag& flag) {
    return flag.name == "--dt" || flag.name == "--measured" || flag.name == "--noise" ||
           flag.name == "--start" || flag.name == "--start-error" || flag.name == "--focus" ||
           flag.name == "--target" || flag.name == "--until";
  });
  return all;
}

std::uint64_t ExplorerFlags::seed() const { return std::get<std::uint64_t>(entry("seed").value); }

bool ExplorerFlags::has_measured() const { return entry("measured").given(); }

bool ExplorerFlags::has_setting_of(std::string_view owner) const {
  return std::ranges::any_of(entries_, [&](const Entry& each) {
    return each.given() && std::ranges::count(each.owners, owner) > 0;
  });
}

Options ExplorerFlags::applied(Options options, const std::string& policy_name,
                               const std::string& learner_name) const {
  if (!policy_name.empty()) choose(options.policy, index_of("policy", kPolicyNames, policy_name));
  if (!learner_name.empty())
    choose(options.learner, index_of("learner", kLearnerNames, learner_name));
  if (std::get<std::optional<double>>(entry("learning_rate").value) == 0.0) {
    choose(options.learner, index_of("learner", kLearnerNames, "adam"));
  }
  auto* periodic = std::get_if<policy::Periodic>(&options.policy);
  if (periodic != nullptr && resonance > 0) periodic->period = resonance;

  for (const detail::Option& option : detail::table_of(options)) {
    const Entry& source = entry(option.name);
    if (source.given())
      std::visit([&](auto* field) { copy_to(field, source.value); }, option.field);
  }
  return options;
}

Options ExplorerFlags::apply_with_sensors() const {
  detail::require(
      learner != "adam" || std::get<std::optional<double>>(entry("learning_rate").value) == 0.0,
      "the learner adam needs the whole state; with sensors, use gauss-newton");
  return apply({.learner = learner::GaussNewton{}});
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
      all.push_back(applied(defaults, policy_name, learner_name));
    }
  }
  const auto in_use = [&](std::string_view owner) {
    return std::ranges::any_of(all, [&](const Options& options) {
      return name_of(options.policy) == owner || name_of(options.learner) == owner;
    });
  };
  for (const Entry& each : entries_) {
    if (!each.given() || each.owners.empty() || all.empty()) continue;
    detail::require(std::ranges::any_of(each.owners, in_use),
                    "{} applies only to {}, which {} not in use", spelled(each.flag),
                    fmt::join(each.owners, " and "), each.owners.size() == 1 ? "is" : "are");
  }
  return all;
}

Engine parse_engine(const std::string& name) {
  return static_cast<Engine>(index_of("engine", kEngines, name));
}

std::string name_of(Engine engine) { return kEngines.at(static_cast<std::size_t>(engine)); }

std::string name_of(const PolicyChoice& policy) { return detail::name_of(policy); }
std::string name_of(const LearnerChoice& learner) { return detail::name_of(learner); }

}  // namespace flexplore::cli
