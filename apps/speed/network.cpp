#include "speed/network.hpp"

#include "flexplore/modules/mlp.hpp"

namespace flexplore::speed {

Model network(int states, int inputs, std::vector<int> hidden, std::uint64_t seed) {
  hidden.insert(hidden.begin(), states + inputs);
  hidden.push_back(states);
  return {std::make_shared<modules::Mlp>(hidden, modules::Scales{}, Generator(seed)),
          {states, inputs, Engine::compiled}};
}

}  // namespace flexplore::speed
