// Long runs with rests, stuck sensors and spikes. The exit status is 1 if any of them fails.
//
//   flexplore-soak [NAME]    all runs, or those whose name starts with NAME

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <ctime>
#include <fstream>
#include <stdexcept>
#include <string>

#include "flexplore/explorer.hpp"
#include "flexplore/extend.hpp"
#include "logs/pendulum.hpp"

namespace {

using namespace flexplore;
namespace pendulum = test::logged_pendulum;

constexpr double kDt = 0.02, kLowest = -2, kHighest = 3, kRate = 1;
/// Healthy steps after each fault. The model's error is measured on the last tenth of them.
constexpr int kRecovery = 3000;
/// A model has recovered if its error is below this share of the acceleration's size.
constexpr double kRecovered = 0.1;
constexpr double kFlatKilobytes = 512;

void expect(bool holds, const char* what) {
  if (!holds) throw std::runtime_error(what);
}

double resident_kilobytes() {
  double size = 0, resident = 0;
  std::ifstream("/proc/self/statm") >> size >> resident;
  return resident * static_cast<double>(sysconf(_SC_PAGESIZE)) / 1024;
}

/// Holds random inputs, and checks at each step that M^-1 = W'W is positive definite, that is,
/// that Gram-Schmidt finds the columns of W independent.
class Inspector : public Policy {
 public:
  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    const int n = context.model.parameter_count();
    Matrix whitened(context.information.dimension(), n);
    context.information.whiten(Matrix::Identity(n, n), whitened);
    for (int i = 0; i < n; ++i) {
      const double length = whitened.col(i).norm();
      for (int k = 0; k < i; ++k) {
        whitened.col(i) -= whitened.col(k).dot(whitened.col(i)) * whitened.col(k);
      }
      expect(std::isfinite(length) && whitened.col(i).norm() > 1e-14 * length,
             "the Gram inverse is not positive definite");
      whitened.col(i).normalize();
    }
    if (context.step % 25 == 0) held_ = context.generator.uniform(kLowest, kHighest);
    u[0] = held_;
  }

 private:
  double held_ = 0;
};

struct Run {
  std::string name;
  int steps;
  int hidden;  ///< the network's width, or 0 for the physical model
  PolicyChoice policy;
  LearnerChoice learner;
  double forgetting = 0.99;
  int exact_limit = Options{}.exact_limit;
};

enum Fault : std::uint8_t { spike, stuck, rest };
constexpr std::array kFaultNames{"spike", "stuck sensor", "rest"};

class Soak {
 public:
  explicit Soak(const Run& run)
      : run_(run),
        explorer_(
            run.hidden > 0 ? pendulum::network_model(run.hidden, 0) : pendulum::physical_model(),
            {.dt = kDt,
             .policy = run.policy,
             .learner = run.learner,
             .limits = {.input_min = {kLowest}, .input_max = {kHighest}, .input_rate = {kRate}},
             .angles = {0},
             .forgetting = run.forgetting,
             .exact_limit = run.exact_limit}) {}

  void go() {
    double error = recover();
    expect(error < kRecovered, "the model was not learned before the first fault");
    double settled = 0;
    // Without forgetting, what a stuck sensor has taught stays in least squares for good.
    const bool can_unlearn = run_.forgetting < 1;
    while (explorer_.steps() < run_.steps) {
      for (const Fault fault : {spike, spike, spike, stuck, spike, spike, rest, spike}) {
        if (fault == stuck && !can_unlearn) continue;
        suffer(fault);
        // A fault is not blamed for the damage of an earlier one.
        const bool was_well = error < kRecovered;
        error = recover();
        if (was_well) worst_[fault] = std::max(worst_[fault], error);
      }
      if (settled == 0) settled = resident_kilobytes();
    }
    const double growth = resident_kilobytes() - settled;
    fmt::print("{} steps, {} spikes, memory {:+} kB, worst error after", steps(), spikes_, growth);
    for (const Fault fault : {spike, stuck, rest}) {
      fmt::print("{} a {} {:.2g}", fault == spike ? "" : ",", kFaultNames[fault], worst_[fault]);
    }
    expect(growth <= kFlatKilobytes, "memory grew");
    // A stuck sensor and a long rest teach or unteach for as long as they last.
    expect(worst_[spike] < kRecovered, "the model did not recover from a spike");
  }

  [[nodiscard]] std::int64_t steps() const { return explorer_.steps(); }

 private:
  /// Shows the explorer this reading, and moves the plant.
  void step(VectorIn reading, bool drive_on = true) {
    const double u = explorer_.step(reading, {.applied = applied_})[0];
    expect(u >= kLowest && u <= kHighest, "an input is not finite, or out of bounds");
    expect(std::abs(u - last_input_) <= kRate, "an input changed too fast");
    const double gain = explorer_.last_step().information_gain;
    expect(gain >= 0 && std::isfinite(gain), "the information gain is negative or not finite");
    last_input_ = u;
    applied_[0] = drive_on ? u : 0;
    pendulum::advance(x_, applied_[0], kDt);
    x_[0] = pendulum::wrap(x_[0]);
  }

  void suffer(Fault fault) {
    Vector reading = x_;
    const int sensor = generator_.below(2);
    if (fault == spike) {
      // Half of the spikes are small enough to pass for data.
      const double exponent = generator_.below(2) == 0
                                  ? generator_.uniform(1, 6)
                                  : std::min(generator_.uniform(6, 220), 200.0);
      for (int left = 1 + generator_.below(3); left > 0; --left, ++spikes_) {
        reading = x_;
        reading[sensor] = std::copysign(std::pow(10, exponent), generator_.normal());
        step(reading);
      }
    } else if (fault == stuck) {
      const bool both = generator_.below(2) == 0;
      for (int left = 2000; left > 0; --left) {
        if (!both) reading[1 - sensor] = x_[1 - sensor];
        step(reading);
      }
    } else {
      // Unbounded forgetting at 0.99 would overflow within 71,000 steps at rest.
      for (int left = std::min(run_.steps / 5, 100000); left > 0; --left) step(x_, false);
    }
  }

  /// Healthy steps. Returns the error of the predicted acceleration, relative to its size.
  double recover() {
    double error = 0, size = 0;
    for (int left = kRecovery; left > 0; --left) {
      step(x_);
      if (left > kRecovery / 10) continue;
      const double truth = pendulum::acceleration(x_, applied_[0]);
      error += std::pow(explorer_.model().rate(x_, applied_)[1] - truth, 2);
      size += truth * truth;
    }
    expect(std::isfinite(error), "the model's prediction is not finite");
    const double deviation = explorer_.predictive_std(x_, applied_)[1];
    expect(deviation >= 0, "the predictive standard deviation is not a number");
    // A policy may hold the plant still, where the acceleration is no yardstick.
    return std::sqrt(error / std::max(size, kRecovery / 10.0));
  }

  const Run& run_;
  Explorer explorer_;
  Generator generator_{0, 1};
  Vector x_ = Vector::Zero(2), applied_ = Vector::Zero(1);
  double last_input_ = 0;
  int spikes_ = 0;
  std::array<double, 3> worst_{};
};

}  // namespace

int main(int count, char** arguments) {
  const policy::Flex flex;
  const learner::Adam adam;
  const learner::LeastSquares least_squares;
  const learner::GaussNewton gauss_newton;
  const std::vector<Run> runs{
      {"flex, adam", 10'000'000, 0, flex, adam},
      {"inspector, least-squares", 10'000'000, 0, std::make_shared<Inspector>(), least_squares},
      {"flex, least-squares", 1'000'000, 0, flex, least_squares},
      {"flex, least-squares, no forgetting", 1'000'000, 0, flex, least_squares, 1},
      {"flex, gauss-newton", 100'000, 0, flex, gauss_newton},
      {"lookahead, gauss-newton", 50'000, 0, policy::Lookahead{}, gauss_newton},
      {"network, flex, adam", 1'000'000, 8, flex, adam},
      {"network, inspector, adam", 200'000, 4, std::make_shared<Inspector>(), adam},
      {"network, flex, adam, blocks", 100'000, 8, flex, adam, 0.99, 16},
      {"network, lookahead, gauss-newton", 50'000, 8, policy::Lookahead{}, gauss_newton}};
  int status = 0;
  for (const Run& run : runs) {
    if (count > 1 && !run.name.starts_with(arguments[1])) continue;
    fmt::print("{}: ", run.name);
    const std::clock_t start = std::clock();
    Soak soak(run);
    try {
      soak.go();
    } catch (const std::exception& error) {
      fmt::print("\n  FAILED at step {}: {}", soak.steps(), error.what());
      status = 1;
    }
    fmt::print(" ({:.0f} s)\n", static_cast<double>(std::clock() - start) / CLOCKS_PER_SEC);
    std::fflush(stdout);
  }
  return status;
}
