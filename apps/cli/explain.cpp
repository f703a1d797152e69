#include "cli/explain.hpp"

#include <fmt/format.h>

#include "cli/notes.hpp"
#include "support/names.hpp"
#include "support/spelling.hpp"

namespace flexplore::cli {

using detail::option;

void explain_engine(const Model& model) {
  if (model.engine() == Engine::autograd) {
    note(fmt::format("using the slower autograd engine: {}", model.engine_reason()));
  }
}

void explain(const Explorer& explorer) {
  const Model& model = explorer.model();
  explain_engine(model);
  if (!explorer.information_is_exact()) {
    note(
        fmt::format("the model's {} parameters are above {}, so the Gram matrix "
                    "is block-diagonal",
                    model.parameter_count(), option("exact_limit")));
  }
}

void explain_timing(const Explorer& explorer, const Options& options,
                    const std::optional<Timing>& saved, bool resumed) {
  const Timing file = saved.value_or(Timing{});
  const char* const source = resumed ? "the checkpoint" : "the model file";
  const Integrator used = explorer.integrator();
  if (!options.integrator && !resumed && saved && used != file.integrator) {
    warn(
        fmt::format("the model was learned with the integrator {}, which {} cannot use; using {}. "
                    "To keep it, give {}",
                    detail::name_of(file.integrator), detail::name_of(options.learner),
                    detail::name_of(used), option("learner", "gauss-newton")));
  } else if (!options.integrator && used != Integrator::mujoco &&
             (used != Integrator::euler || used != file.integrator)) {
    note(fmt::format("using {}, from {}", option("integrator", detail::name_of(used)), source));
  }
  if (!options.delay && (explorer.delay() > 0 || file.delay > 0))
    note_delay(explorer.delay(), source);
}

void note_delay(double steps, std::string_view source) {
  note(fmt::format("using {}, from {}", option("delay", fmt::format("{:.4g}", steps)), source));
}

}  // namespace flexplore::cli
