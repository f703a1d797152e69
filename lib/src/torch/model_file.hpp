#pragma once

#include <memory>
#include <string>

#include "model/state.hpp"

namespace flexplore::detail {

// The importers. Each takes the contents of a file, and throws BadInput with the cause.

std::shared_ptr<ModelState> load_script(const std::string& bytes, const ModelOptions& options);
std::shared_ptr<ModelState> load_exported(std::string bytes, const ModelOptions& options);

}  // namespace flexplore::detail
