#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/model.hpp"
#include "flexplore/timing.hpp"

namespace flexplore {

struct ExportOptions {
  std::string name{};          ///< of the files, and the prefix of their functions: a C identifier
  std::optional<double> dt{};  ///< the length of a step; by default the model's
  std::optional<Integrator> integrator{};  ///< by default the model's, or else Euler
  bool single_precision = false;           ///< float in place of double, arguments included
};

struct Exported {
  std::vector<std::filesystem::path> files;  ///< NAME.c and NAME.h
  Timing timing;                             ///< of NAME_step, which leaves the delay to its caller
  std::vector<std::string> warnings;
};

/// Writes the model with its current weights as C99 that needs only <math.h> and the stack:
///
///     NAME_rate(x, u, rate)   f(x, u)
///     NAME_step(x, u, next)   the state dt later, with u held
///     NAME_output(x, u, y)    `observe`, if the model has it
///
/// Each also comes with its Jacobians and its Hessian in x and u, in a form that takes other
/// parameters, and as an external function for CasADi. NAME.h describes them all. The folder is
/// created if need be.
///
/// Throws BadInput for a model that is not on the compiled engine, with the cause, and rather than
/// replace a file that an export did not write.
Exported export_c(const Model& model, const std::filesystem::path& folder,
                  const ExportOptions& options);

}  // namespace flexplore
