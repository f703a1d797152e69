// Logs whose numbers mislead: parts with their own clocks, counters, pulses, widening times.

#include <fstream>
#include <functional>

#include "flexplore/generator.hpp"
#include "logs/array_files.hpp"
#include "logs/reading.hpp"
#include "support/test.hpp"

namespace log_mending_test {

using namespace reading;

std::string table(int rows, const std::function<std::string(int)>& line,
                  const std::string& header = "t,x,u") {
  std::string text = header + "\n";
  for (int row = 0; row < rows; ++row) text += line(row) + "\n";
  return text;
}

Log merged(const std::vector<std::string>& parts, LogOptions options = {}) {
  const test::Folder folder;
  std::vector<std::filesystem::path> files;
  for (const std::string& part : parts)
    std::ofstream(files.emplace_back(folder / fmt::format("part{}", files.size()))) << part;
  options.keep_missing = options.merge = true;
  return flexplore::read_logs(files, {"t", {"x"}, {"u"}}, options);
}

TEST_CASE("parts of a recording are joined by their times") {
  const std::string fast = "t,x\n0,10\n1,11\n2,12\n3,13\n4,14\n", slow = "u,t\n1,0\n4,1.5\n9,4\n";
  const Log held = merged({fast, slow});
  CHECK(held.times == Values{0, 1, 1.5, 2, 3, 4});
  CHECK(near(held.values, {10, 1, 11, 1, NAN, 4, 12, 4, 13, 4, 14, 9}));
  CHECK((held.breaks.empty() && held.warnings.empty()));
  CHECK(near(merged({slow, fast}, {.input_hold = flexplore::InputHold::linear}).values,
             {10, 1, 11, 3, NAN, 4, 12, 5, 13, 7, 14, 9}));

  // Each file's dates count from its own first row, and the input is an array.
  const auto stamp = [](int k) { return 1'700'000'000'000LL + 10 * k; };
  const Log dated = merged(
      {table(
           6, [&](int k) { return fmt::format("{},{}", stamp(k + 3), k); }, "t,x"),
       array_files::npy("[('t', '<i8'), ('u', '<i8')]", "(3,)",
                        array_files::bytes<std::int64_t>({stamp(0), 7, stamp(3), 8, stamp(6), 9}))},
      {.time_unit = "ms"});
  CHECK(near(dated.times, {0, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08}));
  CHECK(near(dated.values, {NAN, 7, 0, 8, 1, 8, 2, 8, 3, 9, 4, 9, 5, 9}));

  CHECK_REFUSED("no file has values in a column named \"u\"", merged({fast}));
  CHECK_REFUSED("\"x\" is in both", merged({fast, slow, fast}));
  CHECK_REFUSED("no column is named \"t\"", merged({fast, "time,u\n0,1\n"}));
  CHECK_REFUSED("the time starts again", merged({fast + "0,10\n1,11\n", slow}));
  CHECK_REFUSED("the same clock", merged({fast, "t,u\n100,1\n101,2\n"}));
  CHECK_REFUSED("cannot be used with", merged({fast, slow}, {.dt = 1}));
}

TEST_CASE("a counter that overflows is made continuous, and a clipped signal is not") {
  for (const double modulus : {256.0, 4096.0, 65536.0, 4294967296.0}) {
    for (const double low : {0.0, -modulus / 2}) {
      const auto count = [&](int k) {
        return low + std::round(modulus * (0.3 + 1.7 * std::sin(0.03 * k)));
      };
      const Log log = read(table(300, [&](int k) {
        return fmt::format("{},{:.0f},0", k,
                           count(k) - modulus * std::floor((count(k) - low) / modulus));
      }));
      CHECK(warns(log, fmt::format("x wraps around as a counter of {} bits", std::log2(modulus))));
      CHECK(log.points().col(0) == flexplore::Vector::NullaryExpr(300, [&](Eigen::Index k) {
              return count(static_cast<int>(k));
            }));
    }
  }
  flexplore::Generator generator(0);
  for (const auto& value : std::vector<std::function<int(int)>>{
           [](int k) { return k / 10 % 2 * 255; }, [&](int /*k*/) { return generator.below(1024); },
           [](int k) { return 7 * k % 360; }}) {
    CHECK(read(table(300, [&](int k) {
            return fmt::format("{},{},0", k, value(k));
          })).warnings.empty());
  }
}

TEST_CASE("pulses that answer the input are no spikes, and spikes are rows left out") {
  flexplore::Generator generator(0);
  const auto pulsed = [&](const std::function<bool(int)>& is_pulse) {
    return read(table(400,
                      [&](int k) {
                        return fmt::format("{},{},{}", k,
                                           (is_pulse(k) ? 1 : 0) + 1e-3 * generator.normal(),
                                           k / 20 % 2);
                      }),
                {.keep_missing = true});
  };
  for (const int lag : {0, 3}) {
    const Log log = pulsed([&](int k) { return k % 20 == lag; });
    CHECK((log.warnings.empty() && log.left_out.empty() && log.points().allFinite()));
  }
  CHECK(pulsed([](int k) { return k % 97 == 30; }).left_out == Rows{30, 127, 224, 321});
}

TEST_CASE("times that widen by degrees have no gaps") {
  const auto at = [](const Values& times) {
    return read(table(static_cast<int>(times.size()),
                      [&](int k) { return fmt::format("{},{},0", times[k], k); }));
  };
  CHECK(at({0, 1, 2, 4, 6, 10, 15, 30, 60, 120, 480}).breaks.empty());
  CHECK(at({0, 1, 2, 3, 4, 5, 6, 7, 20, 40}).breaks == Rows{8, 9});
  CHECK(at({0, 1, 2, 3, 5, 20, 21, 22, 23}).breaks == Rows{5});
}

}  // namespace log_mending_test
