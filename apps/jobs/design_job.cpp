#include "jobs/design_job.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "cli/target_points.hpp"
#include "report/design_report.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::jobs {
namespace {

using namespace cli;
using detail::option;

/// The rows of the option table that a design reads, with its own help where that differs.
constexpr auto kDesignRows = std::to_array<std::pair<std::string_view, std::string_view>>(
    {{"dt", "The time between two rows"},
     {"gamma", ""},
     {"input_min", ""},
     {"input_max", ""},
     {"input_rate", ""},
     {"state_min", "The lowest value of each state, kept in the model over its roughness"},
     {"state_max", "The highest value of each state, kept in the model over its roughness"},
     {"state_horizon", "The state bounds hold for this many steps after the end too"},
     {"start", "The first state (default 0)"},
     {"measured", ""},
     {"noise", "Each sensor's standard deviation; by default from --warm-start, else a guess"},
     {"angles", ""},
     {"integrator", ""},
     {"delay", "An input acts this many steps late, whole or not"},
     {"bounds", "Bounds on parameters, each as name=low:high; equal ones fix it"},
     {"focus", "Plan for the sake of these parameters, with the others still unknown"},
     {"seed", ""}});

}  // namespace

std::vector<Flag> DesignJob::flags(bool must_save) {
  must_save_ = must_save;
  std::vector<Flag> all{
      {"--states", &model_.states, "The number of states", true},
      {"--inputs", &model_.inputs, "The number of inputs", true},
      {"--steps", &request_.steps, "The rows of the plan", true},
      {"--save", &save_, "Write the plan to this CSV file, as time,u0,...", must_save},
      {"--roughness", &request_.roughness, "The share by which each parameter may be off"},
      {"--effort", &request_.effort, "Multiplies the work of the search"},
      {"--warm-start", &warm_start_, "Logs of earlier experiments; seek what they lack"},
      {"--target", &target_, "Plan for the sake of the predictions at the points in these logs"},
      {"--columns", &columns_,
       "The names of the time, states and inputs in these logs (default time,x0,...,u0,...; "
       "y0,... for sensors)"},
      {"--engine", &engine_, "How derivatives are computed: auto, autograd, compiled"},
      {"--out", &out_, "Write report.html to this folder"},
  };
  const std::vector<detail::Option> table = detail::table_of(options_);
  for (const auto& [name, help] : kDesignRows) {
    Flag& flag = all.emplace_back(
        flag_of(table.at(std::ranges::find(table, name, &detail::Option::name) - table.begin())));
    if (!help.empty()) flag.help = help;
    flag.required = name == "dt";
  }
  return with_role_flags(std::move(all), model_);
}

Design DesignJob::run(const Materials& materials) {
  check_files(materials.model_file);
  model_.engine = parse_engine(engine_);
  const Model model = materials.open(model_);
  roles_ = report::roles_of(model);
  if (model.engine() == Engine::autograd)
    note("using the slower autograd engine, and a shorter search: " + model.engine_reason());
  options_.target = read_target(materials, target_, columns_, model, options_);
  DesignOptions request = request_;
  Log earlier;
  if (!warm_start_.empty()) {
    const LogColumns columns =
        split_columns(rig_columns(columns_, model, options_), model.inputs());
    earlier = materials.read(warm_start_, columns, {.keep_missing = true});
    request.warm_start = &earlier;
  }
  request.progress = [&](int rows) {
    materials.progress(fmt::format("planning: {} of {} rows", rows, request_.steps));
  };

  Design result = design(model, options_, request);
  materials.progress("");
  if (!options_.integrator && result.timing.integrator != Integrator::adaptive &&
      result.timing.integrator != Integrator::mujoco) {
    note(fmt::format("using {}, from the model file",
                     option("integrator", detail::name_of(result.timing.integrator))));
  }
  if (!options_.delay && result.timing.delay > 0) note_delay(result.timing.delay, "the model file");
  for (const std::string& warning : result.warnings) warn(warning);
  result.warnings.insert(result.warnings.begin(), earlier.warnings.begin(), earlier.warnings.end());
  if (!save_.empty()) detail::write_atomically(save_, report::plan_csv(result));
  if (!out_.empty()) {
    page(result).save(report_file(out_));
    note("wrote " + report_file(out_));
  }
  return result;
}

std::string DesignJob::text(const Design& design) const {
  return report::design_text(design, roles_, options_, request_.roughness);
}

report::Report DesignJob::page(const Design& design) const {
  return report::design_page(design, roles_, options_, request_.roughness);
}

void DesignJob::check_files(const std::string& model_file) const {
  detail::require(columns_.empty() || !warm_start_.empty() || !target_.empty(), "{} needs {} or {}",
                  option("columns"), option("warm_start"), option("target"));
  std::vector<NamedFile> inputs;
  for (const std::string& log : warm_start_) {
    for (const NamedFile& earlier : inputs)
      detail::require(!same_file(log, earlier.path), "{}: the log is named twice", log);
    inputs.push_back({option("warm_start"), log});
  }
  for (const std::string& log : target_) inputs.push_back({option("target"), log});
  inputs.push_back({option("model"), model_file});
  detail::require(!save_.empty() || !must_save_, "{} needs the name of a file", option("save"));
  require_separate({{option("save"), save_}, {option("out"), report_file(out_)}}, inputs);
  if (!out_.empty()) report::prepare_folder(out_);
  if (!save_.empty()) detail::require_writable(save_);
}

}  // namespace flexplore::jobs
