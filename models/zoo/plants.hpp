#pragma once

#include <functional>
#include <string>
#include <vector>

#include "flexplore/types.hpp"

namespace flexplore::systems {

/// A continuous plant in its own units, of which a plain network is to learn everything.
struct ZooPlant {
  struct State {
    std::string name;
    double start;
  };
  struct Input {
    std::string name;
    double low, high;
  };

  /// The state after u has been held for one period.
  [[nodiscard]] Vector advance(Vector x, const Vector& u) const;
  [[nodiscard]] Vector start() const;

  std::string name;
  double dt;
  std::vector<State> states;
  std::vector<Input> inputs;
  std::function<Vector(const Vector& x, const Vector& u)> rate;
};

/// The library's defaults were tuned on the first half alone.
const std::vector<ZooPlant>& zoo_plants();

}  // namespace flexplore::systems
