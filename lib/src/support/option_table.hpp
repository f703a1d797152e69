#pragma once

// Each option's name, type, rule and help, once. The checks and the programs' flags come from here.

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "flexplore/fit.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// In steps.
constexpr double kLongestDelay = 1000;

/// What a number must be. A rule that depends on the model, such as the size of a list, is checked
/// by the part that takes the option.
struct Rule {
  enum class Kind : std::uint8_t { none, positive, between };
  Kind kind = Kind::none;
  double lowest = 0, highest = 0;
};

/// One row of the table, which points into a struct of options.
struct Option {
  using Field = std::variant<bool*, int*, double*, std::uint64_t*, std::optional<int>*,
                             std::optional<double>*, std::vector<int>*, std::vector<double>*,
                             std::optional<Integrator>*, std::optional<Delay>*, InputHold*,
                             std::vector<Bound>*, std::vector<std::string>*>;

  std::string_view name;  ///< the member's
  Field field;
  Rule rule;
  std::string_view help;
  std::string_view short_name{};
  /// The policy or learner whose setting it is. Those that share a name also share its type.
  std::string_view owner{};
};

/// With the limits, and the settings of the policy and the learner that are chosen.
std::vector<Option> table_of(Options& options);
std::vector<Option> table_of(FitOptions& options);

/// Throws BadInput for an option that breaks its rule.
void check_options(const Options& options);
void check_options(const FitOptions& options);
void check_timing(const std::optional<Integrator>& integrator, const std::optional<Delay>& delay);

}  // namespace flexplore::detail
