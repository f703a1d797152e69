#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "experiment/recorder.hpp"
#include "report/records.hpp"
#include "report/report.hpp"
#include "sweep/sweep.hpp"

namespace flexplore::experiment {

/// One system, policy and learner, over consecutive seeds.
struct Contender {
  systems::Description about;
  Options options;  ///< with the first seed
  int steps = 0;
  std::vector<sweep::Outcome> outcomes{};  ///< from pack, one for each seed
  bool by_hand = false;                    ///< no explorer runs, but System::error_by_hand
};

/// What stands for that in place of a policy's name.
constexpr std::string_view kByHand = "by-hand";

/// A recording as a trial's outcome. Its trajectory is kept only `with_trajectory`.
sweep::Outcome pack(const systems::Description& about, const Recording& run, bool with_trajectory);
/// The same for a method that only has a final error, which its curve shows as a level line.
sweep::Outcome pack_error(double error, int steps);

/// Medians, quartiles and the worst seed.
report::Record summary_record(const Contender& contender);
/// One record for each seed.
std::vector<report::Record> seed_records(const Contender& contender);
report::Table summary_table(const std::vector<Contender>& contenders);
/// A section for each system. The contenders of a system are neighbours, and have their history.
report::Report comparison_page(const std::vector<Contender>& contenders, const std::string& flags);

}  // namespace flexplore::experiment
