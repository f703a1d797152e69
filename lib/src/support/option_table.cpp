#include "support/option_table.hpp"

#include <type_traits>

#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Rows = std::vector<Option>;

constexpr Rule kByItsPart{};
constexpr Rule kPositive{Rule::Kind::positive};

constexpr Rule between(double lowest, double highest) {
  return {Rule::Kind::between, lowest, highest};
}

// Each struct is unpacked whole, so a new member does not compile until it is named here.

template <class Settings>
  requires std::is_empty_v<Settings>
Rows rows_of(Settings& /*settings*/) {
  return {};
}

template <class UsersOwn>
Rows rows_of(std::shared_ptr<UsersOwn>& /*settings*/) {
  return {};
}

Rows rows_of(policy::Flex& settings) {
  auto& [row, random_row] = settings;
  return {
      {"row", &row, kByItsPart, "the paper's rank-one rule on this output alone, counted from 0"},
      {"random_row", &random_row, kByItsPart, "the paper's rule on an output drawn at each step"}};
}

Rows rows_of(policy::Lookahead& settings) {
  auto& [horizon, candidates] = settings;
  return {{"horizon", &horizon, between(1, 10'000), "the steps of a plan"},
          {"candidates", &candidates, between(2, 10'000), "the plans tried at each step"}};
}

Rows rows_of(policy::Episodic& settings) {
  auto& [horizon, iterations] = settings;
  return {{"horizon", &horizon, between(1, 10'000), "the steps of a plan"},
          {"iterations", &iterations, between(1, 10'000), "the gradient steps for each plan"}};
}

Option hold_row(int& hold) {
  return {"hold", &hold, between(1, 1e9), "the steps for which an input is held"};
}

Rows rows_of(policy::HeldRandom& settings) {
  auto& [hold] = settings;
  return {hold_row(hold)};
}

Rows rows_of(policy::Prbs& settings) {
  auto& [hold] = settings;
  return {hold_row(hold)};
}

Rows rows_of(policy::Periodic& settings) {
  auto& [period] = settings;
  return {{"period", &period, between(2, 1e9), "the period in steps"}};
}

Rows band_rows(double& shortest, double& longest, const Option& last) {
  return {{"shortest_period", &shortest, between(2, 1e9), "the shortest period in steps"},
          {"longest_period", &longest, between(shortest, 1e9), "the longest period in steps"},
          last};
}

Rows rows_of(policy::Multisine& settings) {
  auto& [shortest, longest, tones] = settings;
  return band_rows(shortest, longest,
                   {"tones", &tones, between(1, 1000), "the sines on each input"});
}

Rows rows_of(policy::Chirp& settings) {
  auto& [shortest, longest, sweep] = settings;
  return band_rows(shortest, longest, {"sweep", &sweep, between(1, 1e9), "the steps of one sweep"});
}

Rows rows_of(learner::Adam& settings) {
  auto& [learning_rate, batch] = settings;
  return {{"learning_rate", &learning_rate, between(0, 1e12),
           "the learning rate; 0 freezes the weights, with any learner", "lr"},
          {"batch", &batch, between(1, 1e8), "how many transitions of the run a batch has"}};
}

Rows rows_of(learner::GaussNewton& settings) {
  auto& [capacity] = settings;
  return {{"capacity", &capacity, between(1, 1e8), "how many transitions are stored"}};
}

template <class... Kinds>
Rows rows_of(std::variant<Kinds...>& choice) {
  Rows rows = std::visit([](auto& settings) { return rows_of(settings); }, choice);
  for (Option& row : rows) row.owner = name_of(choice);
  return rows;
}

Rows rows_of(Limits& limits) {
  auto& [input_min, input_max, input_rate, state_min, state_max, state_horizon] = limits;
  return {
      {"input_min", &input_min, kByItsPart, "The lowest value of each input; -inf for no limit"},
      {"input_max", &input_max, kByItsPart, "The highest value of each input; inf for no limit"},
      {"input_rate", &input_rate, kByItsPart, "The largest change of each input in one step"},
      {"state_min", &state_min, kByItsPart,
       "The lowest value of each state, kept as a best effort"},
      {"state_max", &state_max, kByItsPart,
       "The highest value of each state, kept as a best effort"},
      {"state_horizon", &state_horizon, between(1, 10'000),
       "The steps of prediction that keep the state bounds; at least those of braking"}};
}

Option angles_row(std::vector<int>& angles) {
  return {"angles", &angles, kByItsPart, "The states that wrap around, counted from 0"};
}

Option integrator_row(std::optional<Integrator>& integrator) {
  return {"integrator", &integrator, between(0, kIntegratorNames.size() - 1),
          "How the next state follows from the model's rate"};
}

Option delay_row(std::optional<Delay>& delay) {
  return {"delay", &delay, between(0, kLongestDelay),
          "An input acts this many steps late, whole or not; auto estimates it"};
}

Rows sensor_rows(std::vector<int>& measured, std::vector<double>& noise, std::vector<double>& start,
                 std::vector<double>& start_error, std::vector<Bound>& bounds) {
  return {{"measured", &measured, kByItsPart,
           "Readings are noisy measurements of these states, counted from 0"},
          {"noise", &noise, kPositive, "Each sensor's standard deviation; estimated by default"},
          {"start", &start, between(-1e15, 1e15),
           "With sensors, a rough guess of the first state; by default the state of rest"},
          {"start_error", &start_error, between(0, 1e15),
           "The standard deviation of that guess, for all states or each; 0 if it is known"},
          {"bounds", &bounds, kByItsPart, "Bounds on parameters, each as name=low:high"}};
}

void check_value(const Option& row, double value) {
  if (row.rule.kind == Rule::Kind::positive) require_positive(row.name, value);
  if (row.rule.kind == Rule::Kind::between) {
    require_between(row.name, value, row.rule.lowest, row.rule.highest);
  }
}

void check_value(const Option& row, Integrator value) { check_value(row, static_cast<int>(value)); }
void check_value(const Option& row, InputHold value) { check_value(row, static_cast<int>(value)); }

void check_value(const Option& /*row*/, const Bound& bound) {
  require(bound.low <= bound.high && bound.low < HUGE_VAL && bound.high > -HUGE_VAL,
          "the bounds of {} are {} and {}, and no number lies between them", bound.name, bound.low,
          bound.high);
}

void check_value(const Option& row, const std::string& name) {
  require(!name.empty(), "{} has an empty name", row.name);
}

void check_value(const Option& row, const Delay& value) { check_value(row, value.steps); }

template <class Value>
void check_value(const Option& row, const std::optional<Value>& value) {
  if (value) check_value(row, *value);
}

template <class Value>
void check_value(const Option& row, const std::vector<Value>& values) {
  for (const Value& value : values) check_value(row, value);
}

void check_rows(const Rows& rows) {
  for (const Option& row : rows) {
    std::visit([&](const auto* field) { check_value(row, *field); }, row.field);
  }
}

}  // namespace

std::vector<Option> table_of(Options& options) {
  // The target's points are too many to write down, so programs read them from files.
  auto& [dt, gamma, policy_choice, learner_choice, limits, angles, smoothing, regularization,
         forgetting, exact_limit, seed, integrator, delay, measured, noise, start, bounds, focus,
         target, start_error, until] = options;
  Rows rows{{"dt", &dt, kPositive, "The time between two states"},
            {"gamma", &gamma, kByItsPart,
             "The largest norm of an input; not needed if every input has both bounds"},
            integrator_row(integrator),
            delay_row(delay),
            {"seed", &seed, kByItsPart, "The seed of every random draw (default 0)"},
            angles_row(angles),
            {"smoothing", &smoothing, between(1, 10'000),
             "Learn from the mean of this many transitions, against noise"},
            {"regularization", &regularization, between(1e-30, 1e30),
             "The Gram matrix starts as this times the identity"},
            {"forgetting", &forgetting, between(0.5, 1),
             "Multiplies the Gram matrix at each step; from 0.5 to 1"},
            {"exact_limit", &exact_limit, between(1, 1e9),
             "Above this many coupled parameters, the Gram matrix is block-diagonal"},
            {"focus", &focus, kByItsPart,
             "Explore for the sake of these parameters, with the others still unknown"},
            {"until", &until, between(1e-9, 1),
             "Say done once each 95% interval is within this share of its value"}};
  for (const Rows& more : {sensor_rows(measured, noise, start, start_error, bounds),
                           rows_of(limits), rows_of(policy_choice), rows_of(learner_choice)}) {
    rows.insert(rows.end(), more.begin(), more.end());
  }
  return rows;
}

std::vector<Option> table_of(FitOptions& options) {
  // The test log and the callback are not values that one could write down.
  auto& [horizon, angles, iterations, max_rows, test, progress, integrator, delay, measured, noise,
         start, bounds, input_hold, settle, start_error] = options;
  Rows rows{
      integrator_row(integrator),
      delay_row(delay),
      {"horizon", &horizon, between(1, 1e6),
       "Steps in a simulated window (default 50; with sensors, as many as work)"},
      angles_row(angles),
      {"iterations", &iterations, between(0, 1e6),
       "The most iterations; 0 only measures the error"},
      {"max_rows", &max_rows, between(2, 1e8), "Of longer logs, fit this many rows, evenly spread"},
      {"input_hold", &input_hold, between(0, kInputHoldNames.size() - 1),
       "What the input does between two rows: zero, linear"},
      {"settle", &settle, between(0, 1e9),
       "The first rows of a free run set its state, and are not scored"}};
  const Rows more = sensor_rows(measured, noise, start, start_error, bounds);
  rows.insert(rows.end(), more.begin(), more.end());
  return rows;
}

void check_options(const Options& options) {
  Options copy = options;
  check_rows(table_of(copy));
}

void check_options(const FitOptions& options) {
  FitOptions copy = options;
  check_rows(table_of(copy));
}

void check_timing(const std::optional<Integrator>& integrator, const std::optional<Delay>& delay) {
  Options copy{.integrator = integrator, .delay = delay};
  check_rows({integrator_row(copy.integrator), delay_row(copy.delay)});
}

}  // namespace flexplore::detail
