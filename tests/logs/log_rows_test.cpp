#include "logs/reading.hpp"
#include "support/test.hpp"

namespace log_rows_test {

using namespace reading;

const LogOptions kKeep{.keep_missing = true};
const LogColumns kTwoSensors{"t", {"q", "v"}, {"u"}};

TEST_CASE("without a header, columns go by number") {
  const LogColumns columns{"0", {"2"}, {"1"}};
  for (const char* text : {"0,2,1\n0.5,4,3\n", "0;2;1\n0,5;4;3\n", "0,\t2,\t1\n0.5,\t4,\t3\n",
                           "Rig 7\n# 3 4 5\n  0 2 1\n0.5 4 3\n", "a,b,c\n0,2,1\n0.5,4,3\n",
                           "0,1,2\n0,2,1\n0.5,4,3\n", ",0,1,2\n0,0,2,1\n1,0.5,4,3\n",
                           "2024-01-08 10:00:00,2,1,on\n2024-01-08 10:00:00.5,4,3,off\n"}) {
    const std::string shown = text;
    CAPTURE(shown);
    const Log log = read(text, {}, columns);
    CHECK(log.times == Values{0, 0.5});
    CHECK(log.values == Values{1, 2, 3, 4});
  }
  CHECK(read("0,0,0\n1,1,1\n", {}, columns).times.size() == 2);
  CHECK(read("a,b,c\n0,0,0\na,b,c\n1,1,1\n", {}, columns).breaks == Rows{1});
  CHECK(read("1.5\n2.5\n", {.dt = 1}, {"", {"0"}, {}}).values == Values{1.5, 2.5});
  CHECK_REFUSED("line 1: there is no column 2; the row has columns 0 to 1",
                read("4,5\n", {}, columns));
  CHECK_REFUSED("line 2: the row has 4 cells, and the first row",
                read("4,5,6\n5,6,7,8\n", {}, columns));
  CHECK_REFUSED("line 1: column \"1\" has", read("4,5V,6\n5,6,7\n", {}, columns));
  CHECK_REFUSED("give the columns by number", read("4,5,6\n"));
}

TEST_CASE("a log with the newest row first is turned round, run by run") {
  const Log log = read("t,x,u\n00:00:01,5,6\n00:00:00,3,4\n23:59:59,1,2\n");
  CHECK(log.values == Values{1, 2, 3, 4, 5, 6});
  CHECK(log.times == Values{-1, 0, 1});
  CHECK(warns(log, "newest row"));
  const Log runs = read("t,x,u\n3,0,0\n2,0,0\n1,0,0\n0,0,0\n3,0,0\n2,0,0\n1,0,0\n0,0,0\n");
  CHECK(runs.times == Values{0, 1, 2, 3, 0, 1, 2, 3});
  CHECK(runs.breaks == Rows{4});
}

TEST_CASE("a run column breaks the log without a warning") {
  const LogOptions options{.run = "run"};
  const Log blocks =
      read("run,t,x,u\na,1,0,0\n,2,0,0\nb,3,0,0\nb,4,0,0\na,1,0,0\na,2,0,0\n", options);
  CHECK(blocks.breaks == Rows{2, 4});
  CHECK(blocks.warnings.empty());
  const Log in_turn =
      read("run,t,x,u\n7,1,1,0\n8,1,4,0\n7,2,2,0\n8,2,5,0\n7,3,3,0\n8,3,6,0\n", options);
  CHECK(in_turn.values == Values{1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0});
  CHECK(in_turn.breaks == Rows{3});
  CHECK(in_turn.warnings.empty());
  CHECK_REFUSED("no column is named \"run\"", read("t,x,u\n0,0,0\n", options));
}

TEST_CASE("an empty cell is a missing reading, or a held input") {
  const Log log = read("t,q,v,u\n0,9,9,\n1,,,5\n2,1,,\n3,nan,2,6\n4,,,\n", kKeep, kTwoSensors);
  CHECK(log.times == Values{1, 2, 3, 4});
  CHECK(near(log.values, {NAN, NAN, 5, 1, NAN, 5, NAN, 2, 6, NAN, NAN, 6}));
  CHECK(log.breaks.empty());
  CHECK(log.warnings.empty());
  CHECK(read("t,x,u\n0,1,2\n1,1,2\n0,1,\n1,1,3\n", kKeep).values == Values{1, 2, 1, 2, 1, 3});
  CHECK(read("t,x,u\n0,1,2\n,1,2\n2,1,2\n", kKeep).breaks == Rows{1});
  CHECK_REFUSED("column \"x\" has no reading", read("t,x,u\n0,,1\n", kKeep));
  CHECK_REFUSED("column \"u\" is empty", read("t,x,u\n0,1,\n", kKeep));
  CHECK_REFUSED("no row with a time", read("t,x,u\n,1,2\n", kKeep));
}

TEST_CASE("an input is held between its changes, but not through an outage") {
  std::string on_change = "t,x,u\n", outage = on_change;
  for (int i = 0; i < 100; ++i) {
    on_change += fmt::format("{},0,{}\n", i, i == 0 || i == 5 || i == 30 ? "1" : "");
    outage += fmt::format("{},0,{}\n", i, i < 40 || i >= 70 ? "1" : "");
  }
  CHECK(read(on_change, kKeep).times.size() == 100);
  CHECK(read(on_change, kKeep).warnings.empty());
  const Log log = read(outage, kKeep);
  CHECK(log.times.size() == 70);
  CHECK(log.breaks == Rows{40});
  CHECK(warns(log, "without an input is left out 1 time, first at line 42"));
}

TEST_CASE("sensors on rows of their own are merged") {
  for (const char* rows :
       {"0,1,,\n0,,2,\n0,,,3\n1,,5,6\n1,4,,6\n", "0,1,,\n1,4,,\n0,,2,\n1,,5,\n0,,,3\n1,,,6\n"}) {
    const Log log = read(std::string("t,q,v,u\n") + rows, kKeep, kTwoSensors);
    CHECK(log.times == Values{0, 1});
    CHECK(log.values == Values{1, 2, 3, 4, 5, 6});
    CHECK(log.warnings.empty());
  }
  CHECK(read("t,q,v,u\n0,1,2,3\n0,4,,3\n", kKeep, kTwoSensors).breaks == Rows{1});
}

TEST_CASE("the pause between bursts of sensors is no gap") {
  std::string text = "t,q,v,u\n";
  for (int i = 0; i < 30; ++i) {
    text += fmt::format("{0}.01,,,1\n{0}.02,{0},,\n{0}.03,,{0},\n", i < 20 ? i : i + 10);
  }
  CHECK(read(text, kKeep, kTwoSensors).breaks == Rows{60});
}

TEST_CASE("a spike becomes a missing reading, and its row stays") {
  std::string text = "t,q,v,u\n";
  for (int i = 0; i < 90; ++i) {
    text += fmt::format("{},{},1,0\n", i, i % 3 != 0 ? NAN : (i == 45 ? 1e9 : i));
  }
  const Log log = read(text, kKeep, kTwoSensors);
  CHECK(std::isnan(log.points()(45, 0)));
  CHECK(log.points()(45, 1) == 1);
  CHECK(log.breaks.empty());
  CHECK(warns(log, "spike"));
}

}  // namespace log_rows_test
