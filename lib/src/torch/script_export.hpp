#pragma once

#include <string>

#include "torch/network.hpp"

namespace flexplore::detail {

/// Traces a C++ module into a TorchScript file with the same parameter names, for any batch size.
std::string export_script(const torch::nn::Module& module, Network& network,
                          const Backend::FileRequest& request);

}  // namespace flexplore::detail
