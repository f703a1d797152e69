#include <algorithm>

#include "support/require.hpp"
#include "sweep/sweep.hpp"

namespace flexplore::sweep {

std::vector<cli::Flag> SweepFlags::flags() {
  std::vector<cli::Flag> all{
      {"--seeds", &seeds, "How many seeds to run for each row"},
      {"--threads", &threads, "Threads of this process (default: its share of the cores)"},
      {"--out", &out, "A folder for the tables and the report. A sweep into it resumes"},
      {"--json", &json, "Print the results as JSON"},
  };
  for (cli::Flag flag : explorer.flags()) {
    if (flag.name == "--policy") {
      flag = {"--policies,--policy", &policies,
              "The policies" + flag.help.substr(flag.help.find(':'))};
    } else if (flag.name == "--learner") {
      flag = {"--learners,--learner", &learners, flag.help + " (default: the system's own)"};
    } else if (flag.name == "--seed") {
      flag = {"--first-seed,--seed", flag.target, "The first seed (default 0)"};
    }
    all.push_back(flag);
  }
  return all;
}

void SweepFlags::validate() const {
  detail::require_between("--seeds", seeds, 1, 100000);
  detail::require_between("--threads", threads, 0, 1024);
  for (const auto* names : {&policies, &learners}) {
    for (const std::string& name : *names) {
      detail::require(std::ranges::count(*names, name) == 1, "{} is listed twice", name);
    }
  }
}

std::string SweepFlags::settings() const {
  cli::ExplorerFlags shared = explorer;
  std::string text;
  for (const cli::Flag& flag : shared.flags()) {
    const std::string value = cli::value_of(flag);
    if (!value.empty() && flag.name != "--seed")
      text += fmt::format(" {} {}", first_name(flag), value);
  }
  return text;
}

}  // namespace flexplore::sweep
