#include <functional>

#include "logs/reading.hpp"
#include "support/test.hpp"

namespace log_time_test {

using namespace reading;
using Texts = std::vector<std::string>;

Log read_times(const Texts& times, const LogOptions& options = {}) {
  std::string text = "t;x;u\n";
  for (const std::string& time : times) text += time + ";1;2\n";
  return read(text, options);
}

/// Row i is at time(i), which is printed with `digits` decimals. The state is the true time.
std::string printed(int rows, int digits, const std::function<double(int)>& time) {
  std::string text = "t,x,u\n";
  for (int i = 0; i < rows; ++i) text += fmt::format("{:.{}f},{},0\n", time(i), digits, time(i));
  return text;
}

TEST_CASE("dates and clock times become seconds") {
  const std::vector<std::pair<Texts, double>> cases{
      {{"2023-12-31T23:59:59.75Z", "2024-01-01T00:00:00.25Z"}, 0.5},
      {{"2024-05-01T10:00:00.000000001Z", "2024-05-01T10:00:00.000000003Z"}, 2e-9},
      {{"2024-03-31T01:30:00+01:00", "2024-03-31T03:00:00+0200"}, 1800},
      {{"2024-05-01 10:00:00 UTC", "2024-05-01 06:30:01-03:30"}, 1},
      {{"20240501T100000", "20240501T100102,5"}, 62.5},
      {{"2024-02-28", "2024-03-01"}, 2 * 86400},
      {{"2024/2/9", "2024/2/9 0:15"}, 900},
      {{"01.02.2024", "02.02.2024"}, 86400},
      {{"31/01/2024", "01/02/2024"}, 86400},
      {{"1/31/2024", "2/1/2024"}, 86400},
      {{"1/2/24 11:50 PM", "1/3/24 12:10\u202FAM"}, 1200},
      {{"01/02/2024 23:50", "02/02/2024 00:10"}, 1200},
      {{"30-Sep-2024 23:00:00", "01-Oct-2024 01:00:00"}, 7200},
      {{"Monday, January 8, 2024", "Tue, 9 Jan 2024"}, 86400},
      {{"2024年1月8日", "2024年1月9日"}, 86400},
      {{"23:59:59.5", "00:00:00.25"}, 0.75},
      {{"11:59:00 am", "12:01:00 pm"}, 120},
      {{"23:00:00", "47:00:00"}, 86400},
      {{"0 days 23:00:00", "1 day, 1:00:00"}, 7200},
      {{"59:59.9", "00:00.1"}, 0.2},
  };
  for (const auto& [times, step] : cases) {
    const std::string first = times[0];
    CAPTURE(first);
    const Log log = read_times(times);
    CHECK(near({log.times.at(1) - log.times[0]}, {step}, 2e-10));
    CHECK(log.breaks.empty());
    CHECK(log.warnings.empty());
  }
  const Log split =
      read("day,clock,x\n2024-01-31,23:00,1\n2024-02-02,01:00,2\n", {}, {"day+clock", {"x"}, {}});
  CHECK(split.times == Values{0, 26 * 3600});
}

TEST_CASE("a clock with one colon says how it was read") {
  const Log hours = read_times({"23:30", "00:00"});
  CHECK(hours.times == Values{84600, 86400});
  CHECK(warns(hours, R"(time_unit = "s")"));
  const Log minutes = read_times({"23:30", "23:31"}, {.time_unit = "s"});
  CHECK(minutes.times == Values{1410, 1411});
  CHECK(minutes.warnings.empty());
}

TEST_CASE("a time that is impossible or ambiguous is refused") {
  for (const char* time : {"2023-02-29", "2024-13-01", "2024-01-08T25:00", "10:00:", "24/01/08",
                           "2024-01-08 10:00 XYZ", "13:00 PM", "2024-01-08T10:00+25"}) {
    CHECK_REFUSED("line 2: column \"t\" has", read_times({time}));
  }
  CHECK_REFUSED("day or the month first", read_times({"01/02/2024", "01/03/2024"}));
  CHECK_REFUSED("some the month", read_times({"13/02/2024", "02/14/2024"}));
  CHECK_REFUSED("line 3: the time is a number", read_times({"10:00:00", "5"}));
  CHECK_REFUSED("without a zone", read_times({"2024-01-08T10:00Z", "2024-01-08T11:00"}));
  CHECK_REFUSED("has its own unit", read_times({"10:00:00"}, {.time_unit = "ms"}));
}

TEST_CASE("nanoseconds since 1970 keep every digit") {
  const Texts stamps{"1712345678901234567", "1712345678901235568"};
  CHECK(near(read_times(stamps).times, {0, 1001e-9}, 1e-20));
  CHECK(read_times({stamps[0] + ".0", "1.712345678901235568e+18"}).times ==
        read_times(stamps).times);
  CHECK(warns(read_times(stamps), "nanoseconds since 1970"));
  CHECK(read_times(stamps, {.time_unit = "ns"}).warnings.empty());
  CHECK(near(read_times({"0", stamps[0], stamps[1]}).times, {-1712345678.901234567, 0, 1001e-9}));
}

TEST_CASE("seconds are joined with the nanoseconds beside them") {
  const std::string rows = "1712345678,999000000,1\n1712345679,1000000,2\n";
  for (const auto& [header, time] : std::vector<std::pair<std::string, std::string>>{
           {"sec,nanosec", "sec"},
           {"header.stamp.secs,header.stamp.nsecs", "header.stamp.secs"},
           {"a,b", "a+b"},
           {"a,b", "a,b"},
           {"# no header", "0+1"}}) {
    const Log log = read(header + ",x\n" + rows, {}, {time, {time == "0+1" ? "2" : "x"}, {}});
    CHECK(near(log.times, {0, 0.002}, 1e-9));
    CHECK(log.warnings.empty());
  }
  const std::string twice = "sec,nsec,x\n0,0,1\n0.5,500000000,1\n1,1000000000,1\n";
  CHECK(read(twice, {}, {"sec", {"x"}, {}}).times == Values{0, 0.5, 1});
  CHECK_REFUSED("line 3: \"0.5\" and", read(twice, {}, {"sec+nsec", {"x"}, {}}));
  CHECK(read("t+1,t,1,x\n5,6,7,8\n", {}, {"t+1", {"x"}, {}}).times == Values{5});
}

TEST_CASE("a number keeps its meaning until the unit is given") {
  for (const char* name : {"t_ms", "time [ms]", "Time (msec)", "timeMs", "millis"}) {
    const std::string text = name + std::string(",x\n5,1\n10,1\n");
    const LogColumns columns{name, {"x"}, {}};
    CHECK(read(text, {}, columns).times == Values{5, 10});
    CHECK(warns(read(text, {}, columns), R"(time_unit = "ms")"));
    CHECK(read(text, {.time_unit = "ms"}, columns).times == Values{0.005, 0.01});
    CHECK(read(text, {.time_unit = "ms"}, columns).warnings.empty());
  }
  for (const char* name : {"time_s", "times", "h", "items"}) {
    CHECK(read(name + std::string(",x\n5,1\n"), {}, {name, {"x"}, {}}).warnings.empty());
  }
  CHECK(warns(read("t,x,u\n[\u00B5s],m,N\n5,1,2\n"), R"(time_unit = "us")"));
  CHECK(read_times({"1712345678", "1712345679"}).times == Values{1712345678, 1712345679});
  CHECK(warns(read_times({"1712345678000", "1712345678005"}), R"(time_unit = "ms")"));
  CHECK(warns(read("Date,x\n45299.5,1\n", {}, {"Date", {"x"}, {}}), R"(time_unit = "d")"));
  CHECK(read_times({"1", "2"}, {.time_unit = "h"}).times == Values{3600, 7200});
  CHECK_REFUSED("`LogOptions::time_unit` is \"weeks\"", read_times({"1"}, {.time_unit = "weeks"}));
  CHECK_REFUSED("too large", read_times({"-1e308"}, {.time_unit = "d"}));
}

TEST_CASE("times that were rounded are spaced evenly again") {
  for (const double step : {0.001, 0.004, 1.0 / 120, 1.0 / 60, 0.025}) {
    CAPTURE(step);
    const Log log =
        read(printed(200, 2, [&](int i) { return 3.002 + step * i + (i < 120 ? 0 : 5); }));
    CHECK(log.times.at(1) - log.times[0] == doctest::Approx(step).epsilon(0.01).scale(0));
    CHECK(log.breaks == Rows{120});
    CHECK(log.warnings.at(0).find("rounded to 0.01") != std::string::npos);
  }
  const std::string drifting = printed(200, 2, [](int i) { return 0.004 * i + 1e-5 * i * i; });
  CHECK_REFUSED("rounded when printed", read(drifting));
  CHECK(read(drifting, {.dt = 0.006}).breaks.empty());
}

TEST_CASE("uneven times that are true stay as they are") {
  const Log lossy = read(printed(90, 2, [](int i) { return 0.01 * (i + (i >> 2)); }));
  CHECK(lossy.times.at(4) == 0.05);
  CHECK(lossy.warnings.empty());
  CHECK(read(printed(200, 2, [](int i) { return 0.01 * (i + (i >> 4)); })).warnings.empty());
  const std::string spiked =
      printed(90, 2, [](int i) { return 0.01 * (i + (i >> 2)); }) + "1.12,1e9,0\n";
  CHECK(read(spiked).times == lossy.times);
  CHECK(warns(read(printed(90, 2, [](int i) { return 1 + 0.01 * (i >> 1); })), "does not rise"));
}

TEST_CASE("dt stands in for a time column, or replaces its times") {
  const LogColumns timeless{"", {"x"}, {}};
  CHECK(read("x\n4\n5\n6\n", {.dt = 0.5}, timeless).times == Values{0, 0.5, 1});
  CHECK(read("x,y\n4,0\n,\n6,0\n,\n", {.dt = 0.5}, timeless).breaks == Rows{1});
  CHECK_REFUSED("`dt`", read("x\n4\n", {}, timeless));
  CHECK_REFUSED("`dt` is 0", read("x\n4\n", {.dt = 0}, timeless));
  CHECK_REFUSED("needs a time column", read("x\n4\n", {.dt = 1, .time_unit = "ms"}, timeless));

  const Log log = read_times({"0", "0", "1", "1", "2", "2", "9", "9", "10"}, {.dt = 0.5});
  CHECK(log.times == Values{0, 0.5, 1, 1.5, 2, 2.5, 9, 9.5, 10});
  CHECK(log.breaks == Rows{6});
  CHECK(warns(log, "a gap breaks the log 1 time, first at time 9"));
  const std::string lost_row = printed(60, 0, [](int i) { return i < 30 ? i : i + 1; });
  CHECK(read(lost_row, {.dt = 1}).breaks == Rows{30});
  CHECK(read(lost_row, {.dt = 2}).warnings.at(0).ends_with("rises by 1 a row"));
}

}  // namespace log_time_test
