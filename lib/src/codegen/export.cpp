// Puts NAME.c and NAME.h together, and writes them.

#include "flexplore/export.hpp"

#include <algorithm>
#include <cmath>
#include <fstream>

#include "codegen/casadi.hpp"
#include "codegen/function.hpp"
#include "codegen/primitives.hpp"
#include "codegen/stepper.hpp"
#include "codegen/text.hpp"
#include "model/state.hpp"
#include "plant/dynamics.hpp"
#include "robot/robot.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::detail::codegen {
namespace {

/// How both files begin, which tells them from the user's own.
constexpr std::string_view kMark = "/* Written by flexplore export";
constexpr std::size_t kLongestExportName = 64;
/// The default stack of a thread on some systems.
constexpr double kLargeStack = 512 * 1024;

constexpr std::string_view kHeader = R"(, format 1. The next export replaces this file.

   A learned model, dx/dt = f(x, u), in C99. Compile @.c and link the math library.
   Nothing is allocated or kept between calls. A derivative takes about `stack` bytes of stack.
   Where the model is not defined, or a step cannot be solved, results are NaN, so do not compile
   with -ffast-math. A result may overwrite x. */
#ifndef FLEXPLORE_EXPORT_`NAME`_H
#define FLEXPLORE_EXPORT_`NAME`_H

#define `NAME`_STATES `states`
#define `NAME`_INPUTS `inputs`
#define `NAME`_OUTPUTS `outputs`
#define `NAME`_PARAMETERS `parameters`
#define `NAME`_DT `dt`
/* The plant obeys an input this many steps late. The functions take the input that acts now. */
#define `NAME`_DELAY `delay`

#ifdef __cplusplus
extern "C" {
#endif

/* Each _jacobian function also gives the derivatives, row by row: by_x[i * `NAME`_STATES + j] is
   that of result i in x[j], and by_u[i * `NAME`_INPUTS + j] that in u[j]. Any of its three results
   may be null.

   Each _hessian function gives the second derivatives of the sum of multipliers[i] times result i,
   as a square matrix over x and then u.

   Each _with function takes `NAME`_PARAMETERS parameters in place of the exported ones, in the
   model's order, and each matrix row by row. A null pointer stands for the exported ones. */

/* f(x, u). */
`rate`
/* The state `NAME`_DT later, with u held. The integrator is `integrator`. */
`step``observe`
/* In CasADi, external("@_casadi_step", library) is a function of x and u, and
   @_casadi_step_with one of the parameters, x and u; and so for the others. They have first and
   second derivatives in x and u, and none in the parameters. Define `NAME`_NO_CASADI to compile
   without them. */

#ifdef __cplusplus
}
#endif

#endif
)";

constexpr std::string_view kOutputDeclarations = R"(
/* What the sensors read: the model's method observe. */
)";

constexpr std::string_view kSourceOpening = R"(, format 1. The next export replaces this file. */
#include "@.h"

#include <math.h>

typedef `real` real;
enum { NX = `NAME`_STATES, NU = `NAME`_INPUTS, NZ = NX + NU, NP = `NAME`_PARAMETERS };

)";

void check_name(const std::string& name) {
  const auto letter = [](char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z'); };
  require(!name.empty() && name.size() <= kLongestExportName && letter(name[0]) &&
              std::ranges::all_of(
                  name, [&](char c) { return letter(c) || (c >= '0' && c <= '9') || c == '_'; }),
          "the name is '{}'; it must be a letter and then letters, digits or underscores, at most "
          "{} in all",
          name, kLongestExportName);
  require(name != "math", "the name is 'math', and its header would hide <math.h>");
}

Timing timing_for(const Model& model, const ExportOptions& options,
                  std::vector<std::string>& warnings) {
  const std::optional<Timing>& learned = model.timing();
  if (!options.dt && !learned) refuse("dt is required, since the model does not remember one");
  const double dt = options.dt ? *options.dt : learned->dt;
  require_positive("dt", dt);
  const Timing timing{options.integrator.value_or(remembered_integrator(model)),
                      remembered_delay(model, dt), dt};
  if (!learned) return timing;
  const bool same_period = std::abs(learned->dt / dt - 1) < 1e-3;
  // Weights that were learned with a fixed step have taken up its error, and a cruder step adds
  // one.
  if (is_reference(learned->integrator)
          ? timing.integrator != learned->integrator
          : timing.integrator != learned->integrator || !same_period) {
    warnings.push_back(fmt::format(
        "the weights were learned with {} steps of {}, so {} steps of {} may predict worse",
        name_of(learned->integrator), learned->dt, name_of(timing.integrator), dt));
  }
  if (timing.delay > 0) {
    warnings.push_back(fmt::format(
        "the plant obeys {:.4g} steps late, and {}_step does not wait: give it the input that acts "
        "during the step",
        timing.delay, options.name));
  }
  return timing;
}

Graph graph_of(Source& source) {
  Recording recording = source.record();
  if (!recording.graph || !recording.obstacle.empty()) {
    refuse("the model cannot be exported, because it is not compiled: {}", recording.obstacle);
  }
  return std::move(*recording.graph);
}

void require_replaceable(const std::filesystem::path& file) {
  require_writable(file);
  std::string start(kMark.size(), ' ');
  std::ifstream old(file, std::ios::binary);
  old.read(start.data(), std::ssize(start));
  require(old.gcount() == 0 || start == kMark,
          "{} is there already, and no export wrote it; move it, or choose another name or folder",
          file.string());
}

Code write_step(const Model& model, Timing timing, Numbers& numbers) {
  Substeps substeps;
  Code field;
  if (timing.integrator == Integrator::mujoco) {
    const StepScheme& scheme = own_scheme_of(model);
    substeps.count = scheme.steps_in(timing.dt);
    timing.integrator = scheme.tableau;
    if (scheme.tableau == Integrator::euler) {
      substeps.field = "substep";
      field = write_function(substeps.field,
                             step_graph(*state_of(model).robot, timing.dt / substeps.count),
                             model.states(), numbers);
    }
  }
  const Code step = write_stepper(timing, model.states(), model.inputs(), numbers, substeps);
  return {field.text + step.text, field.reals + step.reals};
}

struct Texts {
  std::string source, header;
};

Texts write_texts(const Model& model, const ExportOptions& options, Exported& result) {
  ModelState& state = state_of(model);
  Numbers numbers(model, options.single_precision);
  std::vector<Offered> offered{{"rate", "rate", state.d}, {"step", "next", state.d}};
  const Code rate = write_function("rate", graph_of(*state.source), state.d, numbers);
  const Code step = write_step(model, result.timing, numbers);
  Code output;
  if (state.observation) {
    output = write_function("output", graph_of(*state.observation), state.d, numbers);
    offered.push_back({"output", "y", model.outputs()});
  }
  std::string functions = rate.text + step.text + output.text;
  double wrapping = 0;
  for (const Offered& function : offered) {
    const Code interface = write_interface(function, state.d, state.m);
    functions += interface.text;
    wrapping = std::max(wrapping, interface.reals);
  }
  const std::string source = std::string(kSourceOpening) + numbers.definitions() +
                             helpers_for(functions) + functions + write_casadi(offered);

  const double stack = (std::max(rate.reals + step.reals, output.reals) + wrapping +
                        2.0 * state.source->tensors().size()) *
                       (options.single_precision ? 4 : 8);
  if (stack > kLargeStack) {
    result.warnings.push_back(fmt::format("a Jacobian takes {:.1f} MB of stack", stack / 1e6));
  }
  if (!numbers.underflow().empty()) {
    result.warnings.push_back(numbers.underflow() + ", which is too small for float");
  }

  std::string capitals = options.name;
  for (char& c : capitals) c = c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c;
  const auto finished = [&](const std::string& text) {
    const std::string whole =
        filled(text, {{"real", options.single_precision ? "float" : "double"}, {"NAME", capitals}});
    return std::string(kMark) +
           replaced(replaced(whole, "$", options.single_precision ? "f" : ""), "@", options.name);
  };
  return {
      finished(source),
      finished(filled(kHeader, {{"rate", declare_interface(offered[0])},
                                {"step", declare_interface(offered[1])},
                                {"observe", state.observation ? std::string(kOutputDeclarations) +
                                                                    declare_interface(offered[2])
                                                              : ""},
                                {"parameters", std::to_string(state.n)},
                                {"states", std::to_string(state.d)},
                                {"inputs", std::to_string(state.m)},
                                {"outputs", std::to_string(model.outputs())},
                                {"dt", numbers.literal(result.timing.dt)},
                                {"delay", numbers.literal(result.timing.delay)},
                                {"integrator", std::string(name_of(result.timing.integrator))},
                                {"stack", fmt::format("{:.0f}", stack)}}))};
}

}  // namespace
}  // namespace flexplore::detail::codegen

flexplore::Exported flexplore::export_c(const Model& model, const std::filesystem::path& folder,
                                        const ExportOptions& options) {
  using namespace detail::codegen;
  check_name(options.name);
  detail::require(!folder.empty(), "the folder to export to has no name");
  detail::require(model.engine() == Engine::compiled,
                  "the model cannot be exported, because it is not compiled: {}",
                  model.engine_reason());
  Exported result{{folder / (options.name + ".c"), folder / (options.name + ".h")}, {}, {}};
  result.timing = timing_for(model, options, result.warnings);
  const Texts texts = write_texts(model, options, result);

  std::error_code error;
  std::filesystem::create_directories(folder, error);
  detail::require(!error, "{}: cannot create the folder: {}", folder.string(), error.message());
  for (const std::filesystem::path& file : result.files) require_replaceable(file);
  detail::write_atomically(result.files[0], texts.source);
  detail::write_atomically(result.files[1], texts.header);
  return result;
}
