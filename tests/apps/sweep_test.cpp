#include "sweep/sweep.hpp"

#include <atomic>
#include <cmath>

#include "measure/statistics.hpp"
#include "support/files.hpp"
#include "support/test.hpp"

namespace sweep_test {

using namespace flexplore;
using namespace flexplore::sweep;
using measure::quantile;

struct CountedTrials {
  std::vector<Outcome> run(int count, const std::string& setting = "") {
    std::vector<Trial> trials(count);
    for (int i = 0; i < count; ++i) {
      trials[i] = {setting + std::to_string(i), [this, i] {
                     ++calls;
                     return Outcome{i / 3.0, -HUGE_VAL, 5e-324};
                   }};
    }
    calls = 0;
    return *run_trials(trials, {.threads = 3, .out = folder / "out"});
  }

  test::Folder folder;
  std::filesystem::path journal = folder / "out/trials.txt";
  std::atomic<int> calls = 0;
};

TEST_CASE("quantiles interpolate, and count a failure as the worst") {
  CHECK(quantile({4, 1, 3, 2}, 0.5) == 2.5);
  CHECK(quantile({4, 1, 3, 2}, 0.25) == 1.75);
  CHECK(quantile({std::nan(""), 1, 2}, 0.5) == 2);
  CHECK(quantile({std::nan(""), 1, 2}, 1) == HUGE_VAL);
}

TEST_CASE_FIXTURE(CountedTrials, "a sweep keeps its order, and reuses only equal trials") {
  const auto first = run(20);
  for (int i = 0; i < 20; ++i) CHECK(first[i][0] == i / 3.0);
  CHECK(run(20) == first);
  CHECK(calls == 0);
  run(25);
  CHECK(calls == 5);
  run(20, "other");
  CHECK(calls == 20);
}

TEST_CASE_FIXTURE(CountedTrials, "damaged and cut-off trials run again") {
  const auto first = run(5);
  std::string text = detail::read_file(journal, 10000);
  text.replace(text.find("-inf"), 4, "1234");
  detail::write_atomically(journal, text.substr(0, text.size() - 2));
  CHECK(run(5) == first);
  CHECK(calls == 2);
  CHECK(run(5) == first);
  CHECK(calls == 0);
}

TEST_CASE_FIXTURE(CountedTrials, "a foreign file of trials is refused and left alone") {
  run(1);
  detail::write_atomically(journal, "my notes\n");
  CHECK_REFUSED("not a file of trials", run(1));
  CHECK(detail::read_file(journal, 100) == "my notes\n");
}

TEST_CASE("a trial's exception reaches the caller") {
  const std::vector<Trial> trials(9, {"key", []() -> Outcome { throw BadInput("no good"); }});
  CHECK_REFUSED("no good", run_trials(trials, {.threads = 2}));
}

}  // namespace sweep_test
