#include "data/symptoms/symptoms.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>

#include "support/angles.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace symptoms_test {

using namespace flexplore;
using Rows = std::vector<std::size_t>;
using Warnings = std::vector<std::string>;

constexpr double kMissing = std::numeric_limits<double>::quiet_NaN();

/// A cart with q' = v and v' = 4 (u - v), under inputs that are held for 15 rows.
struct Cart {
  int rows = 600;
  double noise = 1e-3;  ///< of v; that of q is a tenth
  double feedback = 0, disturbance = 0;
  double wall = HUGE_VAL;  ///< it bounces back at this distance
  bool euler = false;
  std::uint64_t seed = 0;

  [[nodiscard]] Log log() const {
    constexpr double kPeriod = 0.01;
    const double decay = euler ? 1 - 4 * kPeriod : std::exp(-4 * kPeriod);
    Generator generator(seed);
    Log log{{"t", {"q", "v"}, {"u"}}};
    double q = 0, v = 0, wanted = 0;
    for (int row = 0; row < rows; ++row) {
      if (row % 15 == 0) wanted = generator.uniform(-3, 3);
      const double seen = v + noise * generator.normal(), u = wanted - feedback * seen;
      log.times.push_back(kPeriod * row);
      log.values.insert(log.values.end(), {q + noise / 10 * generator.normal(), seen, u});
      q += euler ? kPeriod * v : kPeriod * u + (v - u) * (1 - decay) / 4;
      v = u + (v - u) * decay + disturbance * generator.normal();
      if (std::abs(q) > wall) {
        q = std::copysign(2 * wall, q) - q;
        v *= -0.8;
      }
    }
    return log;
  }
};

/// Its parameters are all zero: only q' = v counts.
const Model& second_order() {
  static const Model model = test::formula(test::Formula::pendulum, {0, 0, 0});
  return model;
}

detail::Symptoms symptoms(const Log& log, const std::vector<int>& angles = {}) {
  return detail::find_symptoms(second_order(), log, {0, 1}, angles);
}

/// Replaces a column. `change` gets the row, and the old column, which is held beyond its ends.
using Column = std::function<double(int)>;
Log changed(const Log& log, int column, const std::function<double(int, const Column&)>& change) {
  const int rows = static_cast<int>(log.times.size());
  const Column old = [&](int row) { return log.values[3 * std::clamp(row, 0, rows - 1) + column]; };
  Log result = log;
  for (int row = 0; row < rows; ++row) result.values[3 * row + column] = change(row, old);
  return result;
}

Log thinned(const Log& log, int column, int every) {
  return changed(log, column, [&](int k, auto& x) { return k % every == 0 ? x(k) : kMissing; });
}

Log joined_runs() {
  Log log = Cart{.rows = 100}.log();
  for (const std::uint64_t seed : {1, 2}) {
    const Log run = Cart{.rows = 100, .seed = seed}.log();
    const double start = log.times.back() + 0.01;
    for (const double time : run.times) log.times.push_back(start + time);
    log.values.insert(log.values.end(), run.values.begin(), run.values.end());
  }
  return log;
}

void check_says(const Warnings& warnings, const std::vector<std::string>& words) {
  REQUIRE_MESSAGE(warnings.size() == 1, words[0]);
  for (const std::string& word : words) {
    CHECK_MESSAGE(warnings[0].find(word) != std::string::npos, warnings[0]);
  }
}

void check_silent(const Warnings& warnings) { CHECK_MESSAGE(warnings.empty(), warnings.at(0)); }

TEST_CASE("a clean log shows no symptom") {
  for (const Cart& cart : {Cart{}, Cart{.noise = 0}, Cart{.noise = 0, .euler = true},
                           Cart{.noise = 0.1, .feedback = 2, .disturbance = 0.02},
                           Cart{.wall = 0.05}, Cart{.rows = 3}}) {
    check_silent(symptoms(cart.log()).warnings);
  }
  const Log log = Cart{}.log();
  check_silent(symptoms(thinned(thinned(log, 0, 7), 1, 2)).warnings);
  const std::vector<std::function<double(int, const Column&)>> positions{
      [](int k, auto& q) { return std::round(q(k) * 40) / 40; },
      [](int k, auto& q) { return q(k) + (k == 300 ? 2 : 0); },
      [](int k, auto& q) { return detail::wrapped(q(k) - q(300) + 3.14); }};
  for (const auto& position : positions) check_silent(symptoms(changed(log, 0, position)).warnings);
  check_silent(symptoms(changed(log, 0, positions[2]), {0}).warnings);
}

TEST_CASE("a dead sensor is named") {
  const Log log = Cart{}.log();
  const auto zero = [](int, auto&) { return 0.0; };
  CHECK_REFUSED("q and v never change", symptoms(changed(changed(log, 0, zero), 1, zero)));
  check_says(symptoms(changed(log, 1, zero)).warnings,
             {"v never changes", "`LogColumns::states` and `measured`"});
  check_says(symptoms(changed(log, 1, [](int, auto&) { return kMissing; })).warnings,
             {"v has no readings"});
  check_says(symptoms(changed(log, 0, [](int k, auto& q) { return k < 400 ? q(k) : 0; })).warnings,
             {"q stops changing at time 4,"});
  Generator generator(3);
  check_says(symptoms(changed(log, 1, [&](int, auto&) { return generator.normal(); })).warnings,
             {"v never moves beyond its noise"});
}

TEST_CASE("a speed is held against its position") {
  Log log = thinned(Cart{}.log(), 0, 2);
  const auto with_speed = [&](const auto& speed) {
    return symptoms(changed(log, 1, speed)).warnings;
  };
  check_says(with_speed([](int k, auto& v) { return -v(k); }),
             {"v has the wrong sign",
              R"(`LogColumns::states = {"q"}`, `ModelOptions::states = 2`, `measured = {0}`)"});
  check_says(with_speed([](int k, auto& v) { return 9.55 * v(k); }), {"wrong scale", "rpm"});
  // An offset and a lag are findings, and must not pass for a wrong scale.
  check_silent(with_speed([](int k, auto& v) { return v(k) + 0.2; }));
  check_silent(with_speed([](int k, auto& v) { return v(k - 3); }));
  check_silent(with_speed([](int k, auto& v) { return v(k + 3); }));
  check_says(with_speed([](int k, auto& v) { return std::abs(v(k)); }), {"v disagrees with q"});
  for (double& time : log.times) time *= 1000;
  check_says(symptoms(log).warnings, {R"(time_unit = "ms")"});

  // Here q' = v only for the present parameters.
  const Model free = test::matrix_model(Matrix{{0, 1, 0}, {0, 0, 0}});
  check_silent(detail::find_symptoms(free, log, {0, 1}, {}).warnings);
}

TEST_CASE("jumps between runs are found, unless the log marks them") {
  Log log = joined_runs();
  CHECK(symptoms(log).jumps == Rows{100, 200});
  check_says(symptoms(log).warnings, {"in q at 2 places", "`LogOptions::run`"});
  CHECK(symptoms(thinned(log, 0, 3)).jumps == Rows{100, 200});
  CHECK(detail::find_symptoms(second_order(), log, {}, {}).jumps == Rows{100, 200});
  log.breaks = {100, 200};
  check_silent(symptoms(log).warnings);
}

TEST_CASE("neither a fast state nor a repeated reading jumps") {
  const Log cart = Cart{}.log();
  const auto jumps = [&](const Column& reading, bool with_input) {
    Log log{{"t", {"y"}, {}}, cart.times};
    if (with_input) log.columns.inputs = {"u"};
    for (int row = 0; row < std::ssize(cart.times); ++row) {
      log.values.push_back(reading(row));
      if (with_input) log.values.push_back(cart.values[3 * row + 2]);
    }
    return detail::find_symptoms(second_order(), log, {}, {}).jumps;
  };
  const auto at = [&](int row, int column) { return cart.values[3 * std::max(row, 0) + column]; };
  for (const int delay : {0, 1, 6}) {
    CHECK(jumps([&](int k) { return at(k - delay, 2) + at(k, 0); }, true).empty());
  }
  CHECK(jumps([&](int k) { return at(k - k % 12, 0); }, false).empty());
  CHECK(jumps([&](int k) { return at(k, 0) + (k < 250 ? 0 : 1); }, false) == Rows{250});
}

}  // namespace symptoms_test
