#include "support/held.hpp"

#include <algorithm>

namespace test {

const std::vector<Held>& held_machines() {
  using flexplore::Matrix;
  const auto named = [](int which, const char* name) {
    Machine machine = falling_machines()[which];
    machine.name = name;
    return machine;
  };
  static const std::vector<Held> all{
      {named(0, "quadrotor"), 0.005, 0.02, 0.4, 3.924,
       Matrix{{-0.83, -0.27, 3.6, 0.56, 2.41, 0.25}, {0.83, 0.27, 3.6, 0.56, -2.41, -0.25}}},
      {named(1, "cartpole"), 0.002, 0.05, 2, 0, Matrix{{-8.81, -4.78, -46.21, -5.81}}},
      {named(0, "quadrotor, LQR"), 0.005, 0.02, 0.6, 3.924,
       Matrix{{-0.89, -0.73, 1.38, 1.02, 2.78, 0.49}, {0.89, 0.73, 1.38, 1.02, -2.78, -0.49}}},
      {named(1, "cartpole, LQR"), 0.002, 0.05, 3, 0, Matrix{{-3.27, -5.81, -45.11, -10}}}};
  return all;
}

flexplore::Options Held::options(std::uint64_t seed) const {
  flexplore::Options options{.dt = machine.dt,
                             .gamma = gamma,
                             .limits = machine.limits,
                             .seed = seed,
                             .integrator = flexplore::Integrator::rk4};
  for (int k = 0; k < gains.cols(); k += 2) options.measured.push_back(k);
  return options;
}

Flight& Flight::explore(flexplore::Explorer& explorer, int steps) {
  const auto choose = [&](const Vector& x) {
    Vector reading(x.size() / 2);
    for (Eigen::Index k = 0; k < x.size(); k += 2) {
      reading[k / 2] = x[k] + held.noise * generator.normal();
      believed[k + 1] += 0.5 * ((reading[k / 2] - believed[k]) / held.machine.dt - believed[k + 1]);
      believed[k] = reading[k / 2];
    }
    const Vector nominal = held.trim - (held.gains * believed).array();
    Vector u = explorer.step(explorer.has_sensors() ? reading : x, {.nominal = nominal});
    most_added = std::max(most_added, (u - nominal).norm());
    for (double& value : u) value += held.gust * generator.normal();
    return u;
  };
  for (int t = 0; t < steps; ++t) {
    rig.step(choose);
    furthest = (rig.x.array().abs() <= furthest.array()).select(furthest, rig.x.cwiseAbs());
  }
  return *this;
}

bool Flight::is_up() const {
  for (Eigen::Index k = 0; k < furthest.size(); k += 2) {
    if (!(furthest[k] < (k + 2 == furthest.size() ? 0.7 : 2))) return false;
  }
  return true;
}

}  // namespace test
