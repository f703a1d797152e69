#include "zoo/plants.hpp"

#include <algorithm>
#include <cmath>

namespace flexplore::systems {
namespace {

using In = const Vector&;

/// Flow through an orifice, which turns laminar where the head is below `laminar`.
double orifice(double head, double laminar) { return head / std::sqrt(std::hypot(head, laminar)); }

/// An element heats a load, mostly by radiation.
Vector furnace(In x, In u) {
  const double radiated = 4e-9 * (std::pow(x[0], 4) - std::pow(x[1], 4)) + 2 * (x[0] - x[1]);
  return Vector{{(u[0] - radiated) / 400, (radiated - 5 * (x[1] - 293)) / 900}};
}

/// An exothermic reaction in a cooled, stirred tank.
Vector reactor(In x, In u) {
  const double reaction = 1.2e9 * std::exp(-8750 / x[1]) * x[0];
  return Vector{
      {(1 - x[0]) / 60 - reaction, (350 - x[1]) / 60 + 209 * reaction + 0.0349 * (u[0] - x[1])}};
}

/// With dry friction and a fan.
Vector fan_motor(In x, In u) {
  const double load = 0.04 * std::tanh(x[1] / 15) + 1e-6 * x[1] * std::abs(x[1]);
  return Vector{{(u[0] - 2 * x[0] - 0.05 * x[1]) / 8e-3, (0.05 * x[0] - load) / 3e-5}};
}

/// A tuned circuit with a negative resistance, which has a limit cycle.
Vector oscillator(In x, In u) {
  const double active = 8e-3 * x[0] - 1.2e-3 * std::pow(x[0], 3);
  return Vector{{(active - x[1] + u[0]) / 1e-4, x[0] / 1.2}};
}

Vector tanks(In x, In u) {
  const double between = 2e-4 * orifice(x[0], 0.005), out = 1.8e-4 * orifice(x[1], 0.005);
  return Vector{{(u[0] - between) / 0.015, (between - out) / 0.02}};
}

/// A mass on a spring that stiffens.
Vector mount(In x, In u) {
  return Vector{{x[1], (u[0] - 40 * x[1] - 8e3 * x[0] - 6e7 * std::pow(x[0], 3)) / 2}};
}

/// Hot and cold water run into a tank that drains.
Vector mixer(In x, In u) {
  const double heat = u[0] * (343 - x[1]) + u[1] * (288 - x[1]);
  return Vector{{(u[0] + u[1] - 2.2 * orifice(x[0], 0.01)) / 60, heat / (60 * x[0] + 10)}};
}

/// A pendulum whose drive saturates.
Vector lever(In x, In u) {
  const double torque = 1.1 * std::tanh(u[0] / 5);
  return Vector{{x[1], (torque - 2.5 * std::sin(x[0]) - 0.12 * x[1]) / 0.1}};
}

/// A boost converter, averaged over its switching.
Vector converter(In x, In u) {
  const double off = 1 - u[0];
  return Vector{{(12 - 0.3 * x[0] - off * x[1]) / 1e-3, (off * x[0] - x[1] / 15) / 2.2e-4}};
}

/// With air drag, rolling friction and an engine that lags.
Vector car(In x, In u) {
  const double losses = 0.9 * x[0] * std::abs(x[0]) + 180 * std::tanh(x[0]);
  return Vector{{(x[1] - losses) / 1200, (u[0] * 3000 / (1 + x[0] / 40) - x[1]) / 1.5}};
}

/// Cells grow on a substrate by Monod's law. Time is in hours.
Vector fermenter(In x, In u) {
  const double growth = 0.5 * x[1] / (2 + x[1]) * x[0];
  return Vector{{growth - u[0] * x[0], u[0] * (20 - x[1]) - growth / 0.5}};
}

/// A valve fills a cylinder, whose piston has dry friction and works against a spring.
Vector cylinder(In x, In u) {
  const double flow = u[0] * orifice(7e5 - x[2], 1e4) - (1 - u[0]) * orifice(x[2] - 1e5, 1e4);
  const double force = 1e-3 * (x[2] - 1e5) - 4e3 * x[0] - 120 * x[1] - 15 * std::tanh(x[1] / 0.05);
  return Vector{{x[1], force / 6, (400 * flow - 1.4 * x[2] * x[1]) / (0.1 + x[0])}};
}

/// The Brusselator, a chemical clock with a limit cycle, in millimoles for each cubic metre.
Vector chemical_clock(In x, In u) {
  const double a = x[0] / 40, b = x[1] / 40, autocatalysis = a * a * b;
  return Vector{{2 * (1 + autocatalysis - (u[0] + 1) * a), 2 * (u[0] * a - autocatalysis)}};
}

/// A synchronous motor in the rotor's frame.
Vector synchronous_motor(In x, In u) {
  const double turning = 3 * x[2];
  return Vector{{(u[0] - 1.2 * x[0] + 4e-3 * turning * x[1]) / 4e-3,
                 (u[1] - 1.2 * x[1] - turning * (4e-3 * x[0] + 0.06)) / 4e-3,
                 (0.27 * x[1] - 4e-3 * x[2]) / 4e-4}};
}

}  // namespace

const std::vector<ZooPlant>& zoo_plants() {
  static const std::vector<ZooPlant> plants{
      {"furnace", 4, {{"element (K)", 293}, {"load (K)", 293}}, {{"power (W)", 0, 2000}}, furnace},
      {"reactor",
       3,
       {{"concentration (mol/l)", 0.9}, {"temperature (K)", 320}},
       {{"coolant (K)", 280, 302}},
       reactor},
      {"fan-motor",
       1e-3,
       {{"current (A)", 0}, {"speed (rad/s)", 0}},
       {{"voltage (V)", -24, 24}},
       fan_motor},
      {"oscillator",
       1e-3,
       {{"voltage (V)", 0.1}, {"current (A)", 0}},
       {{"feed (A)", -0.01, 0.01}},
       oscillator},
      {"tanks", 4, {{"upper (m)", 0.1}, {"lower (m)", 0.1}}, {{"pump (m3/s)", 0, 3e-4}}, tanks},
      {"mount", 2e-3, {{"position (m)", 0}, {"speed (m/s)", 0}}, {{"force (N)", -100, 100}}, mount},
      {"mixer",
       2,
       {{"level (m)", 0.5}, {"temperature (K)", 300}},
       {{"hot (l/s)", 0, 2}, {"cold (l/s)", 0, 2}},
       mixer},
      {"lever", 0.02, {{"angle (rad)", 0}, {"speed (rad/s)", 0}}, {{"drive (V)", -10, 10}}, lever},
      {"converter",
       1e-4,
       {{"current (A)", 0.8}, {"voltage (V)", 12}},
       {{"duty", 0.1, 0.7}},
       converter},
      {"car", 0.5, {{"speed (m/s)", 0}, {"traction (N)", 0}}, {{"throttle", 0, 1}}, car},
      {"fermenter",
       0.25,
       {{"cells (g/l)", 5}, {"substrate (g/l)", 5}},
       {{"dilution (1/h)", 0.05, 0.55}},
       fermenter},
      {"cylinder",
       5e-3,
       {{"position (m)", 0}, {"speed (m/s)", 0}, {"pressure (Pa)", 1e5}},
       {{"valve", 0, 1}},
       cylinder},
      {"chemical-clock",
       2,
       {{"activator", 40}, {"inhibitor", 80}},
       {{"feed", 1.8, 3}},
       chemical_clock},
      {"synchronous-motor",
       1e-3,
       {{"d current (A)", 0}, {"q current (A)", 0}, {"speed (rad/s)", 0}},
       {{"d voltage (V)", -10, 10}, {"q voltage (V)", -24, 24}},
       synchronous_motor}};
  return plants;
}

Vector ZooPlant::start() const {
  Vector x(std::ssize(states));
  std::ranges::transform(states, x.begin(), &State::start);
  return x;
}

Vector ZooPlant::advance(Vector x, const Vector& u) const {
  constexpr int kSubsteps = 4;  // of classical Runge-Kutta
  const double h = dt / kSubsteps;
  for (int i = 0; i < kSubsteps; ++i) {
    const Vector a = rate(x, u), b = rate(x + h / 2 * a, u), c = rate(x + h / 2 * b, u);
    x += h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u));
  }
  return x;
}

}  // namespace flexplore::systems
