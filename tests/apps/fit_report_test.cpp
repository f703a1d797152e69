#include "report/fit_report.hpp"

#include <algorithm>
#include <cmath>
#include <fstream>
#include <sstream>

#include "support/test.hpp"

namespace fit_report_test {

using namespace flexplore;

/// The estimates are physical, but for these.
std::string page_of(const FitResult& result, const std::vector<std::string>& warnings = {},
                    const std::vector<std::string>& weights = {}) {
  report::Roles roles{.weights = weights};
  for (const ParameterEstimate& estimate : result.estimates) {
    if (std::ranges::count(weights, estimate.name) == 0) roles.physical.push_back(estimate.name);
  }
  const test::Folder folder;
  report::prepare_folder(folder / "out");
  report::fit_page(result, roles, warnings).save(folder / "out/report.html");
  std::ostringstream text;
  text << std::ifstream(folder / "out/report.html").rdbuf();
  return text.str();
}

FitResult fitted_sine(int rows, const LogColumns& columns) {
  FitResult result;
  result.held_out.columns = result.simulated.columns = columns;
  for (int row = 0; row < rows; ++row) {
    for (Log* log : {&result.held_out, &result.simulated}) {
      log->times.push_back(0.01 * row);
      log->values.push_back(std::sin(0.1 * row) * (log == &result.simulated ? 0.9 : 1));
      if (!columns.inputs.empty()) log->values.push_back(std::cos(0.1 * row));
    }
  }
  result.rmse = result.rmse_no_model = result.simulation_rmse = {0.07};
  return result;
}

bool has(const std::string& page, const std::string& text) {
  return page.find(text) != std::string::npos;
}

TEST_CASE("a fit's report shows its work, and names stay text") {
  FitResult result = fitted_sine(100, {"<b t", {"<b y"}, {"<b u"}});
  result.estimates = {{"<b a", 2, 0.1, true}, {"c", 1.0000234, 1e-6, true}, {"d", 7, HUGE_VAL}};
  result.correlations = {1, -0.5, NAN, -0.5, 1, NAN, NAN, NAN, NAN};
  result.warnings = {"<b twice"};
  const std::string page = page_of(result, {"<b twice", "from the reader"});
  CHECK(!has(page, "<b "));
  CHECK(page.find("twice") == page.rfind("twice"));
  for (const char* text : {"from the reader", "1.804 to 2.196", "1.0000214 to 1.0000254", "-0.500",
                           "not identified", "Residuals of &#60;b y against &#60;b u"}) {
    CHECK_MESSAGE(has(page, text), text);
  }
}

TEST_CASE("a fit's report copes with what is missing, and stays small") {
  FitResult failed;
  failed.failure = "it ran away";
  CHECK(has(page_of(failed), "The fit failed: it ran away"));

  FitResult result = fitted_sine(20'000, {"t", {"y"}, {}});
  result.held_out.breaks = {1, 500, 501};
  for (int row = 0; row < 20'000; row += 3) result.held_out.values[row] = NAN;
  result.simulated.values[700] = 1e200;
  result.simulated.values[701] = HUGE_VAL;
  result.simulation_rmse = {HUGE_VAL};
  const std::string page = page_of(result);
  CHECK(page.size() < 80'000);
  for (const char* text : {"ran away", "off the chart", "The first 500 rows"})
    CHECK_MESSAGE(has(page, text), text);
  for (const char* text : {"nan", "inf", "Parameters"}) CHECK_MESSAGE(!has(page, text), text);
}

TEST_CASE("a grey box's report has the values and correlations of its physical parameters alone") {
  FitResult result = fitted_sine(100, {"t", {"y"}, {"u"}});
  result.estimates = {{"a", 2, 0.1, true}, {"w", 7.654, 0.1, true}, {"c", 3, 0.1, true}};
  result.correlations = {1, 0.123, -0.5, 0.123, 1, 0.123, -0.5, 0.123, 1};
  const std::string page = page_of(result, {}, {"w"});
  for (const char* text : {"parameters: a, c.", "weights: w.", "2.804 to 3.196", "-0.500"})
    CHECK_MESSAGE(has(page, text), text);
  for (const char* text : {">7.654", "+0.123"}) CHECK_MESSAGE(!has(page, text), text);
}

}  // namespace fit_report_test
