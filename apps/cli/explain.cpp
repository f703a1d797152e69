#include <fmt/core.h>

#include "cli/explorer_flags.hpp"
#include "cli/notes.hpp"

namespace flexplore::cli {

void explain(const Explorer& explorer) {
  const Model& model = explorer.model();
  if (model.engine() == Engine::autograd) {
    note(fmt::format("using the slower autograd engine: {}", model.engine_reason()));
  }
  if (!explorer.information_is_exact()) {
    note(
        fmt::format("the model's {} parameters are above --exact-limit, so the Gram matrix "
                    "is block-diagonal",
                    model.parameter_count()));
  }
}

}  // namespace flexplore::cli
