#include "systems/arm_model.hpp"

#include "flexplore/modules/serial_chain.hpp"

namespace flexplore::systems {

Model make_arm_model(const std::vector<modules::Link>& links,
                     const modules::ChainOptions& options) {
  const int joints = static_cast<int>(links.size());
  return {std::make_shared<modules::SerialChain>(links, options), {2 * joints, joints}};
}

}  // namespace flexplore::systems
