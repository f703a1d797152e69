#include "flexplore/log.hpp"

#include <fmt/format.h>

#include <fstream>
#include <sstream>

#include "support/test.hpp"

namespace log_test {

using flexplore::Log;
using flexplore::LogColumns;
using namespace std::string_literals;
using Rows = std::vector<std::size_t>;
using Values = std::vector<double>;

Log read(const std::string& text, const LogColumns& columns = {"time", {"motor_angle"}, {"u"}}) {
  std::istringstream stream(text);
  return flexplore::read_log(stream, "log.csv", columns);
}

const std::string kHeader = "time,motor_angle,u\n";
const std::string kRows = "0,1.5,-2\n0.25,1234.5,0.001\n";

void check_clean(const std::string& text) {
  CAPTURE(text);
  const Log log = read(text);
  CHECK(log.times == Values{0, 0.25});
  CHECK(log.values == Values{1.5, -2, 1234.5, 0.001});
  CHECK(log.breaks.empty());
  CHECK(log.warnings.empty());
}

template <class Text>
std::string bytes_of(const Text& text, bool big_endian) {
  constexpr int kSize = sizeof(text[0]);
  std::string bytes;
  for (const char32_t unit : text) {
    for (int i = 0; i < kSize; ++i) {
      bytes += static_cast<char>(unit >> 8 * (big_endian ? kSize - 1 - i : i));
    }
  }
  return bytes;
}

/// Rows at these times, with a state that goes round 0, 1, 2.
std::string rows_at(const Values& times) {
  std::string text = kHeader;
  for (std::size_t i = 0; i < times.size(); ++i) text += fmt::format("{},{},0\n", times[i], i % 3);
  return text;
}

Values ramp(int count, double step, Values times = {0}) {
  for (int i = 0; i < count; ++i) times.push_back(times.back() + step);
  return times;
}

TEST_CASE("a log as people save it reads like a clean one") {
  for (
      const std::string& text : {
          kHeader + kRows,
          "\xEF\xBB\xBF" + kHeader + kRows,
          "time,motor_angle,u\r\n0,1.5,-2\r\n0.25,1234.5,0.001"s,
          "time,motor_angle,u\r0,1.5,-2\r\r\n0.25,1234.5,0.001\r\x1A"s,
          "sep=;\ntime;motor_angle;u\n0;1,5;-2\n0,25;1234,5;1,0E-03\n"s,
          "time;motor_angle;u\n0;1,5;\u22122\n0,25;1.234,5;0,001\n"s,
          "time;motor_angle;u\n0;1,5;-2\n0,25;1\u00A0234,5;0,001\n"s,
          "time\tmotor_angle\tu\t\n0\t+1.5\t-2\t\n0.25\t1,234.5\t.001\t\n"s,
          "time|motor_angle|u\n0|1.5|-2\n0.25|1'234.5|1e-3\n"s,
          "# time motor_angle u\n  0.0   1.5 -2\n0.25\t1234.5 0.001 \n"s,
          "%time,motor_angle,u\n" + kRows,
          "#,time,motor_angle,u\n1,0,1.5,-2\n2,0.25,1234.5,0.001\n"s,
          "\"time\", \"motor_angle\" ,\"u\"\n\"0\",\"1,5\",-2\n\"0,25\",\"1234,5\",\"0,001\"\n"s,
          "Rig 7, \"the old one,,\n,,\n# exported at noon\n" + kHeader + "s,rad,Nm\n" + kRows,
          "# time,motor_angle,u\n" + kHeader + kRows,
          kHeader + "\n0,1.5,-2\n  \n# a remark\n,,\n// more\n0.25,1234.5,0.001,\n,,\n",
          " TIME ,Motor Angle,\uFF35\n" + kRows,
          "u,note,motor_angle,time\n-2,\"a, \"\"b\"\"\nc\",1.5,0\n0.001,caf\xE9 5\",1234.5,0.25\n"s,
      }) {
    check_clean(text);
  }
}

TEST_CASE("UTF-16 and UTF-32 are read in both byte orders, also across chunks") {
  std::u16string text = u"time\tmotor_angle\tu\r\n0\t1.5\t-2\r\n# ";
  for (int i = 0; i < 40000; ++i) text += u"\U0001F600.";
  text += u"\r\n0.25\t1234.5\t0.001\r\n";
  for (const bool big_endian : {false, true}) {
    CHECK(read(bytes_of(u"\uFEFF" + text, big_endian)).values == read(kHeader + kRows).values);
    CHECK(read(bytes_of(text, big_endian)).values == read(kHeader + kRows).values);
    check_clean(bytes_of(U"\uFEFFtime,motor_angle,u\n0,1.5,-2\n0.25,1234.5,0.001"s, big_endian));
  }
  CHECK_REFUSED("line 5: the UTF-16", read(bytes_of(text, false) + "1"));
}

TEST_CASE("a name is found in a Windows code page, and in another case") {
  const LogColumns columns{"время", {"Winkel [°]"}, {"u"}};
  CHECK(read("\xE2\xF0\xE5\xEC\xFF,winkel [\xB0],u\n" + kRows, columns).times.size() == 2);
  CHECK(read("ВРЕМЯ,Winkel [°],u\n" + kRows, columns).times.size() == 2);
}

TEST_CASE("the exact spelling of a name wins") {
  CHECK(read("t,V,v\n0,1,2\n", {"t", {"v"}, {"V"}}).values == Values{2, 1});
}

TEST_CASE("what is ambiguous is refused with the file, the line and the cause") {
  const auto refused = [](const std::string& text, const std::string& cause) {
    CHECK_REFUSED(cause, read(text));
  };
  refused("", "log.csv: the file is empty");
  refused(kHeader, "log.csv: there is no row");
  refused(kHeader + "0,,1\n", "no complete row");
  refused("Title\ntime,angle,u\n" + kRows,
          R"(line 2: no column is named "motor_angle"; this line has "time", "angle", "u")");
  refused("time,motor_angle,u,u\n", R"(line 1: "u" could be column 3 or 4)");
  refused("time,Motor Angle,MOTOR_ANGLE,u\n", "could be column 2 or 3");
  refused(kHeader + "0,1,5,2\n", "line 2: the row has 4 cells, and the header has 3; with decimal");
  refused("time,motor_angle,u,\n0,1,5,2,\n", "line 2: the row has 5 cells");
  refused(kHeader + "0,1\n1,2,3\n", "line 2: the row has 2 cells");
  refused(kHeader + kRows + "Total,3,4\n", R"(line 4: column "time" has "Total")");
  refused(kHeader + "12:61:01,3,4\n", "not a number, a date or a clock time");
  refused("time;motor_angle;u\n0;1,5;2\n1;1.234;2\n", R"(line 3: "1.234" and "1,5" (line 2) mix)");
  refused("time;motor_angle;u\n0;12;2\n1;1.234;2\n", R"(line 3: the mark in "1.234")");
  refused(kHeader + "0,\"1,234\",2\n", R"(line 2: the mark in "1,234")");
  refused(kHeader + "0,\"1,2\n", "line 2: a quote is never closed");
  refused(kHeader + "0,\"1\"2,3\n", "line 2: a cell has text after its closing quote");
  refused("time,motor_angle,u,note\n0,1,2,\"\n1,1,2,\"\n", "line 2: a quote is not closed before");
  refused(kHeader + kRows + "\0\0\0"s, "line 4: a zero byte");
  refused("PK\x03\x04", "workbook");
  refused(kHeader + "0,\x1B[2J\xFF,1\n", R"(has "?[2J?")");
  for (const char* cell : {"1.5V", "1 2", "0x10", "1e", "--1", "+-1", "1.2.3", "12 34.5", "5%"}) {
    refused(kHeader + "0," + cell + ",1\n", "not a number");
  }
  CHECK_REFUSED("named twice", read(kHeader, {"time", {"u"}, {"u"}}));
  CHECK_REFUSED("both mean column 3", read(kHeader, {"time", {"U"}, {"u"}}));
}

TEST_CASE("a missing value breaks the log, and is counted") {
  for (const char* row :
       {"2,,0", "2,NaN,0", "2,1,inf", ",1,0", "#N/A,1,0", "2,n/a,0", "2,1e999,0"}) {
    CAPTURE(row);
    const Log log = read(kHeader + "0,1,0\n1,1,0\n" + row + "\n3,1,0\n4,1,0\n5,1");
    CHECK(log.times == Values{0, 1, 3, 4});
    CHECK(log.breaks == Rows{2});
    REQUIRE(log.warnings.size() == 1);
    CHECK(log.warnings[0].ends_with("breaks the log 2 times, first at line 4"));
  }
  CHECK(read("time,motor_angle,u,note\n0,1,0,\n1,1,0,a\n").warnings.empty());
}

TEST_CASE("the log breaks at a gap and where the time does not rise, but not at uneven steps") {
  CHECK(read(rows_at({0, 1, 1.5, 3, 4, 6, 7, 7.6})).breaks.empty());
  CHECK(read(rows_at(ramp(30, 10, ramp(30, 1)))).breaks.empty());

  const Log gap = read(rows_at({0, 1, 2, 9, 10, 11}));
  CHECK(gap.breaks == Rows{3});
  CHECK(gap.warnings.at(0) == "log.csv: a gap breaks the log 1 time, first at time 9");

  const Log backwards = read(rows_at({1, 2, 2, 3, 1, 2}));
  CHECK(backwards.breaks == Rows{2, 4});
  CHECK(backwards.warnings.size() == 1);

  const Log restarted = read(rows_at({0, 1, 0, 0, 1}));
  CHECK(restarted.breaks == Rows{2, 3});
  CHECK(restarted.warnings.empty());
}

TEST_CASE("a spike is left out, and a rare movement is kept") {
  const std::string rest = rows_at(ramp(99, 1));
  const Log spike = read(rest + "100,1e200,0\n101,1,0\n102,2,0\n");
  CHECK(spike.times.size() == 102);
  CHECK(spike.breaks == Rows{100});
  CHECK(spike.points().maxCoeff() == 2);
  CHECK(spike.warnings.at(0).find("spike") != std::string::npos);
  CHECK(read(rest + "100,900,0\n101,1000,0\n102,900,0\n103,1,0\n104,1,0\n").warnings.empty());
}

TEST_CASE("no transition crosses a file's end, or the seam of joined files") {
  const test::Folder folder;
  std::ofstream(folder / "a.csv") << kHeader << "0,1,2\n1,3,4\n";
  std::ofstream(folder / "b.csv") << "u;time;motor_angle\n6;2;5\n8;3;7\n";
  const LogColumns columns{"time", {"motor_angle"}, {"u"}};
  for (const Log& log :
       {flexplore::read_logs({folder / "a.csv", folder / "b.csv"}, columns),
        read(kHeader + "0,1,2\n1,3,4\n\uFEFFu,time,motor_angle\n6,2,5\n8,3,7\n")}) {
    CHECK(log.values == Values{1, 2, 3, 4, 5, 6, 7, 8});
    CHECK(log.breaks == Rows{2});
  }
  CHECK_REFUSED("c.csv: cannot read", flexplore::read_logs({folder / "c.csv"}, columns));
  CHECK_REFUSED("folder", flexplore::read_logs({folder / "."}, columns));
}

TEST_CASE("the limits give a refusal") {
  CHECK_REFUSED("line 2: the line is longer", read(kHeader + std::string(2 << 20, '1')));
  CHECK_REFUSED("line 1: more than 20000 columns", read(std::string(30000, ',') + kHeader));
  CHECK_REFUSED("no header", read(std::string(20000, '\n') + kHeader + kRows));

  const test::Folder folder;
  std::ofstream(folder / "sparse.csv") << kHeader;
  std::filesystem::resize_file(folder / "sparse.csv", std::uintmax_t{17} << 30U);
  CHECK_REFUSED("the limit is", flexplore::read_logs({folder / "sparse.csv"}, {"time", {"u"}, {}}));
}

}  // namespace log_test
