#include "serve/request.hpp"

#include <string_view>

#include "requests/sound.hpp"
#include "support/test.hpp"

namespace {

using namespace flexplore;
using namespace flexplore::serve;
using namespace std::string_view_literals;
using Kind = Refusal::Kind;

const std::string kReading =
    R"({"x": [1, -2.5e0], "u": [3], "reset": true, "before_jump": [4, 5], "nominal": [6]})";
const std::string kPoint = R"({"predict": {"x": [1, 2], "u": [3]}})";

Request parsed(const std::string& line) { return parse_request(line, 2, 1); }

void check_refusal(const std::string& line, Kind kind, const std::string& cause) {
  CAPTURE(cause);
  const auto refusal = std::get<Refusal>(parsed(line));
  CHECK(refusal.kind == kind);
  CHECK_MESSAGE(refusal.cause.find(cause) != std::string::npos, refusal.cause);
}

TEST_CASE("each kind of request is read") {
  const auto full = std::get<Reading>(parsed(kReading));
  CHECK(full.x == Vector{{1.0, -2.5}});
  CHECK(full.applied.value()[0] == 3);
  CHECK(full.before_jump.value() == Vector{{4.0, 5.0}});
  CHECK(full.nominal.value()[0] == 6);
  CHECK(full.reset);
  const auto bare = std::get<Reading>(parsed(R"({"x": [0, 0], "u": null, "before_jump": null})"));
  CHECK_FALSE((bare.applied || bare.before_jump || bare.reset));
  CHECK(std::get<Point>(parsed(kPoint)).u[0] == 3);
  CHECK(std::get<Question>(parsed(R"({"save": true})")) == Question::save);
  CHECK(std::get<Question>(parsed(R"({"status": true})")) == Question::status);
  CHECK(std::get<Question>(parsed(R"({"estimates": true})")) == Question::estimates);
}

TEST_CASE("a refusal says whether a reading was lost") {
  for (const std::string word : {"NaN", "-inf", "+Infinity", "null", "1e999"}) {
    check_refusal(R"({"x": [0, )" + word + "]}", Kind::lost_reading, "finite");
  }
  check_refusal(R"({"predict": {"x": [0, nan], "u": [0]}})", Kind::bad_question, "x[1]");
  check_refusal(R"({"x": [0, 0], "nominal": null})", Kind::lost_reading, "nominal is null");
  check_refusal(R"({"status": 1})", Kind::bad_question, "must be true");
  check_refusal(R"({"x": [0, 0], "before_jump": [0]})", Kind::malformed, "before_jump has 1 value");
  check_refusal(R"({"x": [0, 0], "x": [0, 0]})", Kind::malformed, "twice");
  check_refusal("{\"\xff\xfe\": 1}", Kind::malformed, "not JSON");
  check_refusal(std::string(100'000, '['), Kind::malformed, "nested");
  check_refusal(std::string(kLongestRequest + 1, ' '), Kind::malformed, "longer than");
}

TEST_CASE("a line that is cut short is refused, and one with a wrong byte is refused or sound") {
  for (const std::string& line : {kReading, kPoint}) {
    for (std::size_t at = 0; at < line.size(); ++at) {
      CHECK(std::holds_alternative<Refusal>(parsed(line.substr(0, at))));
      for (const char byte : "\0\"\\,:[]{}-9en\xff"sv) {
        std::string damaged = line;
        damaged[at] = byte;
        CHECK_MESSAGE(test::is_sound(parsed(damaged)), damaged);
      }
    }
  }
}

}  // namespace
