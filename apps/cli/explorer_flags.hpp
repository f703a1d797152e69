#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "cli/command.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"
#include "support/option_table.hpp"

namespace flexplore::cli {

/// The flag of a row of the option table. It writes straight to the row's field.
Flag flag_of(const detail::Option& option);

/// The flags, followed by --physical and --weights.
std::vector<Flag> with_role_flags(std::vector<Flag> flags, ModelOptions& model);

/// The flags that every exploring command shares: the choice of policy, learner and engine, and one
/// for each name in the option table. They keep what was given until the defaults are known.
class ExplorerFlags {
 public:
  std::string policy;   ///< empty: the default
  std::string learner;  ///< empty: the default
  std::string engine = "auto";
  std::vector<std::string> target;  ///< files; see read_target
  double resonance = 0;  ///< no flag: the plant's own period, if known, as the default of --period

  ExplorerFlags();

  /// For a simulated plant, which has its own dt.
  std::vector<Flag> flags();
  /// For an outside plant, with --dt.
  std::vector<Flag> flags_with_dt();

  [[nodiscard]] std::uint64_t seed() const;
  [[nodiscard]] bool has_measured() const;
  /// Whether a setting of this policy or learner was given.
  [[nodiscard]] bool has_setting_of(std::string_view owner) const;

  /// `defaults` with these flags applied. Throws BadInput for an unknown name, or for a flag that
  /// the chosen policy and learner would ignore.
  [[nodiscard]] Options apply(const Options& defaults) const;
  /// The same with the default learner for sensors.
  [[nodiscard]] Options apply_with_sensors() const;
  /// The same for each pair of a policy and a learner, policies outermost. A flag goes to the pairs
  /// that use it, and is refused if none does.
  [[nodiscard]] std::vector<Options> apply_to_each(const Options& defaults,
                                                   const std::vector<std::string>& policies,
                                                   const std::vector<std::string>& learners) const;

 private:
  /// The options of one name.
  struct Entry {
    /// Each is empty, false or 0 until its flag is given.
    using Value =
        std::variant<bool, std::uint64_t, std::optional<int>, std::optional<double>,
                     std::vector<int>, std::vector<double>, std::optional<Integrator>,
                     std::optional<Delay>, InputHold, std::vector<Bound>, std::vector<std::string>>;

    [[nodiscard]] bool given() const;

    std::string_view name;
    Flag flag;  ///< its target is set on the way out, since an Entry may be copied
    Value value;
    std::vector<std::string_view> owners{};
  };

  void add(const detail::Option& option);
  [[nodiscard]] const Entry& entry(std::string_view name) const;
  [[nodiscard]] Options applied(Options options, const std::string& policy_name,
                                const std::string& learner_name) const;

  std::vector<Entry> entries_;
};

Engine parse_engine(const std::string& name);
std::string name_of(Engine engine);
std::string name_of(const PolicyChoice& policy);
std::string name_of(const LearnerChoice& learner);

}  // namespace flexplore::cli
