#include "data/logs/intake.hpp"

#include <algorithm>
#include <utility>

#include "data/logs/order.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

Intake::Intake(Sheet& sheet, const LogOptions& options, std::size_t room)
    : sheet_(sheet), time_(options, sheet), room_(room), has_runs_(!options.run.empty()) {}

void Intake::start_table() {
  broken_ = true;
  labels_ = decltype(labels_)();
  run_ = ++run_count_;
}

void Intake::name_run(std::string_view label) {
  if (label.empty()) return;
  const auto [entry, is_new] = labels_.try_emplace(std::string(label), run_count_ + 1);
  if (is_new) ++run_count_;
  run_ = entry->second;
}

void Intake::add(std::int64_t line, const std::optional<Stamp>& stamp,
                 std::span<const double> values) {
  require(sheet_.values.size() + values.size() <= room_, "{}: the logs have more than {} values",
          sheet_.name, kValueLimit);
  if (stamp) time_.add(*stamp, line);
  sheet_.values.insert(sheet_.values.end(), values.begin(), values.end());
  sheet_.lines.push_back(static_cast<std::uint32_t>(std::min<std::int64_t>(line, UINT32_MAX)));
  sheet_.follows.push_back(!std::exchange(broken_, false));
  if (has_runs_) runs_.push_back(run_);
}

void Intake::lose(std::int64_t line) {
  sheet_.incomplete.add(static_cast<double>(line));
  broken_ = true;
}

void Intake::finish() {
  time_.finish();
  sheet_.times.resize(sheet_.rows());
  if (has_runs_) separate_runs(sheet_, std::move(runs_));
}

}  // namespace flexplore::detail
