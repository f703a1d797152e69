#include "support/spelling.hpp"

#include <array>

#include "support/test.hpp"

namespace spelling_test {

using flexplore::detail::FrontEnd;

std::string spelled_for(FrontEnd front_end, const char* name, const char* value) {
  flexplore::detail::speak_as(front_end);
  std::string text = flexplore::detail::option(name, value);
  flexplore::detail::speak_as(FrontEnd::library);
  return text;
}

TEST_CASE("each front end spells an option as its user would write it") {
  CHECK(flexplore::detail::front_end() == FrontEnd::library);
  const auto cases = std::to_array<std::array<const char*, 5>>({
      {"start_error", "", "--start-error", "`start_error`", "`start_error`"},
      {"start_error", "0", "--start-error 0", "`start_error=[0]`", "`start_error = {0}`"},
      {"horizon", "20", "--horizon 20", "`horizon=20`", "`horizon = 20`"},
      {"delay", "2.5", "--delay 2.5", "`delay=2.5`", "`delay = 2.5`"},
      {"delay", "auto", "--delay auto", R"(`delay="auto"`)", "`delay = kAutoDelay`"},
      {"integrator", "rk4", "--integrator rk4", R"(`integrator="rk4"`)",
       "`integrator = Integrator::rk4`"},
      {"engine", "auto", "--engine auto", R"(`engine="auto"`)",
       "`ModelOptions::engine = Engine::automatic`"},
      {"learner", "gauss-newton", "--learner gauss-newton", R"(`learner="gauss-newton"`)",
       "`learner = learner::GaussNewton{}`"},
      {"measured", "0,2", "--measured 0,2", "`measured=[0, 2]`", "`measured = {0, 2}`"},
      {"focus", "A[0,1],b", "--focus A[0,1],b", R"(`focus=["A[0,1]", "b"]`)",
       R"(`focus = {"A[0,1]", "b"}`)"},
      {"bounds", "a=0:0,b=1:", "--bounds a=0:0,b=1:", R"(`bounds={"a": (0, 0), "b": (1, None)}`)",
       R"(`bounds = {{"a", 0, 0}, {"b", 1, HUGE_VAL}}`)"},
      {"time_unit", "ms", "--time-unit ms", R"(`time_unit="ms"`)",
       R"(`LogOptions::time_unit = "ms"`)"},
  });
  for (const auto& row : cases) {
    CHECK(spelled_for(FrontEnd::command, row[0], row[1]) == row[2]);
    CHECK(spelled_for(FrontEnd::python, row[0], row[1]) == row[3]);
    CHECK(spelled_for(FrontEnd::library, row[0], row[1]) == row[4]);
  }
}

}  // namespace spelling_test
