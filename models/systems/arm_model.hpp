#pragma once

#include <vector>

#include "flexplore/model.hpp"
#include "flexplore/modules/link.hpp"

namespace flexplore::systems {

/// A SerialChain as a model, for code that does not include LibTorch.
Model make_arm_model(const std::vector<modules::Link>& links, const modules::ChainOptions& options);

}  // namespace flexplore::systems
