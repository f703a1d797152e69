#include <fmt/core.h>

#include <cstdio>

#include "cli/explorer_flags.hpp"

namespace flexplore::cli {

void explain(const Explorer& explorer) {
  const Model& model = explorer.model();
  if (model.engine() == Engine::autograd) {
    fmt::print(stderr, "flexplore: using the slower autograd engine: {}\n", model.engine_reason());
  }
  if (!explorer.information_is_exact()) {
    fmt::print(stderr,
               "flexplore: the model's {} parameters are above --exact-limit, so the Gram matrix "
               "is a low-rank sketch\n",
               model.parameter_count());
  }
}

}  // namespace flexplore::cli
