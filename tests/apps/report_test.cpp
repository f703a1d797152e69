#include "report/report.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "experiment/pictures.hpp"
#include "report/markup.hpp"
#include "report/records.hpp"
#include "support/test.hpp"

namespace report_test {

using namespace flexplore;
using namespace flexplore::report;

TEST_CASE("text in a page stays text") {
  const std::string markup = "<b x=\"1\">&";
  Report page(markup);
  page.add_heading(markup);
  page.add_text(markup);
  page.add(Table{{markup}, {{markup}}});
  page.add(Chart{markup, markup, markup, false, false, {{markup, {1, 2}, {3, 4}}}});
  page.add(Animation{0.1, {{markup, {{systems::Shape{}}}}}});
  CHECK(page.html().find("<b ") == std::string::npos);
  CHECK(page.html().find("&#60;b x=&#34;1&#34;&#62;&#38;") != std::string::npos);
}

TEST_CASE("text in a CSV stays text, and numbers stay numbers") {
  CHECK(to_csv({{{"name", std::string("=A1,\"x\"")}, {"value", -0.5}}, {{"other", HUGE_VAL}}}) ==
        "name,value,other,format_version\n\"'=A1,\"\"x\"\"\",-0.5,,1\n,,,1\n");
}

TEST_CASE("a chart draws only finite coordinates, whatever the values") {
  const std::vector<std::vector<double>> cases{{},
                                               {0},
                                               {5, 5},
                                               {0, -1, 1},
                                               {HUGE_VAL, std::nan(""), 2},
                                               {1e-300, 1e299, -1e308},
                                               {1, 1 + 1e-15}};
  for (const auto& values : cases) {
    for (const bool logarithmic : {false, true}) {
      const std::string svg = chart_markup(
          {"", "", "", logarithmic, logarithmic, {{"", values, values, values, values}}});
      CHECK(svg.find("nan") == std::string::npos);
      CHECK(svg.find("inf") == std::string::npos);
      CHECK(svg.size() < 8000);
    }
  }
}

TEST_CASE("the spectrum of a sine peaks at its frequency, and sums to its power") {
  const double dt = 0.02, hertz = 3.125;
  const Matrix input = Matrix::NullaryExpr(1, 1000, [&](Eigen::Index, Eigen::Index t) {
    return 4 + 2 * std::sin(2 * std::numbers::pi * hertz * dt * static_cast<double>(t));
  });
  const Series spectrum = experiment::input_spectrum(input, dt);
  CHECK(spectrum.x[std::ranges::max_element(spectrum.y) - spectrum.y.begin()] ==
        doctest::Approx(hertz));
  CHECK(std::accumulate(spectrum.y.begin(), spectrum.y.end(), 0.0) * spectrum.x[0] ==
        doctest::Approx(2));
}

}  // namespace report_test
