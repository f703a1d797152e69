#include "report/fit_report.hpp"

#include <cmath>
#include <fstream>
#include <sstream>

#include "support/test.hpp"

namespace fit_report_test {

using namespace flexplore;

std::string page_of(const FitResult& result, const std::vector<std::string>& warnings = {}) {
  const test::Folder folder;
  report::prepare_folder(folder / "out");
  report::fit_page(result, warnings).save(folder / "out/report.html");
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

}  // namespace fit_report_test
