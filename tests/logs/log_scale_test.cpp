// FLEXPLORE_LOG_ROWS sets the length of these logs, and prints what reading them costs.

#include <sys/resource.h>

#include <cstdlib>
#include <ctime>
#include <fstream>
#include <functional>

#include "logs/reading.hpp"
#include "support/test.hpp"

namespace log_scale_test {

using namespace reading;

/// `row` gives the text of row i of n. The rows are 1 ms apart, and x counts them.
void check_long_log(const std::function<std::string(int, int)>& row) {
  const char* asked = std::getenv("FLEXPLORE_LOG_ROWS");
  const int rows = asked != nullptr ? std::stoi(asked) : 5000;
  const test::Folder folder;
  {
    std::ofstream file(folder / "long.csv");
    file << "t,x,v,u\n";
    for (int i = 0; i < rows; ++i) file << row(i, rows);
  }
  const std::clock_t start = std::clock();
  const Log log =
      flexplore::read_logs({folder / "long.csv"}, {"t", {"x", "v"}, {"u"}}, {.keep_missing = true});
  const double seconds = static_cast<double>(std::clock() - start) / CLOCKS_PER_SEC;
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  if (asked != nullptr)
    fmt::print("{} rows: {:.1f} s, {} MB\n", rows, seconds, usage.ru_maxrss / 1000);

  REQUIRE(std::ssize(log.times) == rows);
  CHECK(log.breaks.empty());
  CHECK(log.points()(rows - 1, 0) == rows - 1);
  CHECK(log.times.back() == doctest::Approx((rows - 1) * 1e-3));
}

TEST_CASE("a long log of numbers") {
  check_long_log([](int i, int) {
    return fmt::format("{:.3f},{},{:.6f},{}\n", i * 1e-3, i, std::sin(i * 1e-3), i / 50 % 7);
  });
}

TEST_CASE("a long log of rounded dates, newest first, with a slow sensor") {
  check_long_log([](int from_end, int rows) {
    const int i = rows - 1 - from_end, second = i / 1000;
    return fmt::format("2024-01-08T{:02}:{:02}:{:02}.{:02}Z,{},{},{}\n", second / 3600,
                       second / 60 % 60, second % 60, i / 10 % 100, i,
                       i % 5 == 0 ? fmt::format("{:.6f}", std::sin(i * 1e-3)) : "", i / 50 % 7);
  });
}

}  // namespace log_scale_test
