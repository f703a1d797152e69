#pragma once

#include "cli/command.hpp"
#include "cli/materials.hpp"

namespace flexplore::cli {

/// The flag --model, and the model that it names.
class ModelFlag {
 public:
  /// The flags of a job, with this one first.
  std::vector<Flag> before(std::vector<Flag> others, const std::string& help);
  [[nodiscard]] Materials materials() const;

 private:
  std::string name_;
};

constexpr const char* kModelOrNetwork =
    "A TorchScript or .pt2 file (load only trusted ones), or network for a built-in one";

}  // namespace flexplore::cli
