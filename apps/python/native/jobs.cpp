// The calls that run once: fit, design and the export to C.

#include <nanobind/stl/string.h>

#include "cli/explorer_flags.hpp"
#include "flexplore/export.hpp"
#include "jobs/design_job.hpp"
#include "jobs/fit_job.hpp"
#include "python/native/arguments.hpp"
#include "python/native/bindings.hpp"
#include "support/names.hpp"
#include "support/timing_note.hpp"

namespace flexplore::python {
namespace {

nb::tuple rows_of(const Log& log) {
  return nb::make_tuple(bytes_of(log.times), bytes_of(log.values), log.columns.states.size(),
                        log.columns.inputs.size());
}

/// If it is interrupted, the job's twin is left with the weights of the last iteration.
jobs::Fitted run_fit(jobs::FitJob& fit, nb::handle job, nb::handle show) {
  cli::Materials materials = materials_of(job);
  std::optional<Model> model;
  Vector reached;
  LongCall call(show);
  materials.open = [&, open = materials.open](const ModelOptions& options) {
    return model.emplace(open(options));
  };
  materials.progress = [&](const std::string& text) {
    if (model) reached = model->parameters();
    call.report(text);
  };
  try {
    return fit.run(materials);
  } catch (const Interrupted&) {
    if (model && reached.size() > 0) model->set_parameters(reached);
    throw;
  }
}

nb::dict fit_logs(nb::handle job, nb::handle show) {
  jobs::FitJob fit;
  assign_keywords(fit.flags(), job);
  const jobs::Fitted fitted = run_fit(fit, job, show);
  const FitResult& result = fitted.result;
  // The module gets its weights first, so that a file that cannot be written loses nothing.
  if (result.failure.empty()) job.attr("hand_back")(detail::timing_note(fitted.model.timing()));
  fit.finish(fitted);

  nb::dict found;
  const report::Roles roles = report::roles_of(fitted.model);
  found["roles"] = tuple_of(roles);
  found["estimates"] = tuples_of(result.estimates, roles);
  found["findings"] = tuples_of(result.findings, roles);
  found["notes"] = texts_of(result.notes);
  found["correlations"] = bytes_of(result.correlations);
  found["warnings"] = texts_of(fitted.warnings);
  found["rmse"] = bytes_of(result.rmse);
  found["rmse_no_model"] = bytes_of(result.rmse_no_model);
  found["simulation_rmse"] = bytes_of(result.simulation_rmse);
  found["held_out"] = rows_of(result.held_out);
  found["simulated"] = rows_of(result.simulated);
  found["integrator"] = detail::name_of(result.integrator);
  found["delay"] = result.delay;
  found["states"] = fitted.model.states();
  nb::dict orders;
  for (const Order::Trial& trial : fitted.order.tried)
    orders[nb::cast(trial.states)] = trial.misfit + trial.penalty;
  found["orders"] = orders;
  found["uncertainty"] = Uncertainty(result.uncertainty);
  found["horizon"] = result.horizon;
  found["converged"] = result.converged;
  found["rows_read"] = fitted.rows_read;
  found["rows_used"] = result.rows_used;
  found["rows_held_out"] = result.rows_held_out;
  found["text"] = text_of(fitted.text());
  found["html"] = text_of(fitted.page().html());
  return found;
}

nb::dict design_plan(nb::handle job, nb::handle show) {
  jobs::DesignJob planner;
  assign_keywords(planner.flags(false), job);
  cli::Materials materials = materials_of(job);
  Design result;
  {
    LongCall call(show);
    materials.progress = [&](const std::string& text) { call.report(text); };
    result = planner.run(materials);
  }
  nb::dict found;
  found["plan"] = rows_of(result.plan);
  found["roles"] = tuple_of(planner.roles());
  found["estimates"] = tuples_of(result.estimates, planner.roles());
  found["warnings"] = texts_of(result.warnings);
  found["error_growth"] = result.error_growth;
  found["noise"] = bytes_of(result.noise);
  found["noise_is_assumed"] = result.noise_is_assumed;
  found["integrator"] = detail::name_of(result.timing.integrator);
  found["delay"] = result.timing.delay;
  found["text"] = text_of(planner.text(result));
  found["html"] = text_of(planner.page(result).html());
  return found;
}

void export_code(nb::handle job) {
  ModelOptions sizes;
  ExportOptions options;
  std::string out;
  const std::vector<cli::Flag> flags{{"--states", &sizes.states, {}, true},
                                     {"--inputs", &sizes.inputs, {}, true},
                                     {"--name", &options.name, {}, true},
                                     {"--out", &out, {}, true},
                                     {"--dt", &options.dt, {}},
                                     {"--integrator", &options.integrator, {}},
                                     {"--single-precision", &options.single_precision, {}}};
  assign_keywords(cli::with_role_flags(flags, sizes), job);
  const cli::Materials materials = materials_of(job);
  const LongCall call;
  for (const std::string& warning : export_c(materials.open(sizes), out, options).warnings)
    cli::warn(warning);
}

}  // namespace

void bind_jobs(nb::module_& module) {
  module.def("fit", fit_logs, nb::arg(), nb::arg().none());
  module.def("design", design_plan, nb::arg(), nb::arg().none());
  module.def("export_c", export_code);
}

}  // namespace flexplore::python
