#include "support/sensed.hpp"

#include <Eigen/Cholesky>
#include <algorithm>

namespace test {

const std::vector<Sensed>& sensed_machines() {
  const auto named = [](const char* name) -> const Machine& {
    const auto found = std::ranges::find(machines(), name, &Machine::name);
    return found != machines().end() ? *found
                                     : *std::ranges::find(more_machines(), name, &Machine::name);
  };
  // One RK4 step follows these only at twice their usual rate.
  const auto faster = [&](const char* name) {
    Machine machine = named(name);
    machine.dt /= 2;
    return machine;
  };
  static const std::vector<Sensed> all{
      {named("pendulum"), 0, 0.02},      {faster("Duffing"), 0, 0.03},
      {faster("Van der Pol"), 0, 0.05},  {faster("crane"), 0, 0.01},
      {named("servo"), 0, 0.02},         {named("drained tanks"), 1, 0.01},
      {named("flexible shaft"), 2, 0.01}};
  return all;
}

bool holds_truth(const std::vector<flexplore::ParameterEstimate>& estimates,
                 const Machine::Numbers& truth, double share, double errors) {
  return std::ranges::equal(estimates, truth, [&](const auto& estimate, double value) {
    return std::abs(estimate.value - value) <= errors * estimate.standard_error &&
           estimate.standard_error < share * value;
  });
}

bool mentions(const std::vector<std::string>& warnings, const std::string& text) {
  return std::ranges::any_of(warnings, [&](const std::string& warning) {
    return warning.find(text) != std::string::npos;
  });
}

flexplore::Options Sensed::options(std::uint64_t seed) const {
  return {.dt = machine.dt,
          .limits = machine.limits,
          .seed = seed,
          .integrator = flexplore::Integrator::rk4,
          .measured = {state}};
}

void Sensed::explore(Rig& rig, flexplore::Explorer& explorer, int steps) const {
  for (int t = 0; t < steps; ++t) {
    rig.step([&](const Vector& x) {
      return explorer.step(Vector::Constant(1, x[state] + noise * rig.generator.normal()));
    });
  }
}

flexplore::Log Sensed::log_of(const Rig& rig, std::uint64_t seed) const {
  flexplore::Generator generator(seed, 9);
  flexplore::Log log{{"t", {"y"}, rig.log.columns.inputs}, rig.log.times};
  const auto rows = rig.log.points();
  for (Eigen::Index t = 0; t < rows.rows(); ++t) {
    const Vector row = rows.row(t);
    log.values.push_back(row[state] + noise * generator.normal());
    for (const double input : row.tail(machine.inputs)) log.values.push_back(input);
  }
  return log;
}

Vector Sensed::bound(const Rig& rig) const {
  const auto rows = rig.log.points();
  const Eigen::Index n = std::ssize(machine.truth), d = std::ssize(machine.start);
  const auto readings = [&](Eigen::Index moved, double by) {
    Machine other = machine;
    (moved < n ? other.truth[moved] : other.start[moved - n]) += by;
    Vector x = Vector::Map(other.start.data(), d);
    Vector all(rows.rows());
    for (Eigen::Index t = 0; t < rows.rows(); ++t) {
      all[t] = x[state];
      x = other.flow(x, rows.row(t).tail(machine.inputs));
    }
    return all;
  };
  Eigen::MatrixXd slopes(rows.rows(), n + d);
  const Vector plain = readings(0, 0);
  for (Eigen::Index i = 0; i < n + d; ++i) {
    const double step = 1e-8 * (i < n ? machine.truth[i] : 1);
    slopes.col(i) = (readings(i, step) - plain) / (step * noise);
  }
  const Eigen::MatrixXd information = slopes.transpose() * slopes;
  return information.ldlt()
      .solve(Eigen::MatrixXd::Identity(n + d, n + d))
      .diagonal()
      .head(n)
      .cwiseSqrt();
}

}  // namespace test
