#include "flexplore/design.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <memory>
#include <nlohmann/json.hpp>
#include <string_view>

#include "cli/command.hpp"
#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "cli/notes.hpp"
#include "cli/target_points.hpp"
#include "report/design_report.hpp"
#include "report/estimates.hpp"
#include "report/records.hpp"
#include "report/report.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

constexpr const char* kDesignExamples = R"(Examples:
  flexplore design --model model.pt --states 2 --inputs 1 --dt 0.01 --gamma 2 --steps 1000 \
      --measured 0 --noise 0.02 --save plan.csv --out plan
  flexplore design --model fitted.pt --states 2 --inputs 1 --dt 0.01 --gamma 2 --steps 1000 \
      --measured 0 --warm-start run.csv --focus damping --save next.csv

Hold each row's inputs until the next row. Add the readings, taken just before each row's inputs
are set, as further columns, and the file goes to fit.)";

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

class DesignCommand : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"design", "Plan a whole experiment, for a rig that plays a file", kDesignExamples};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"--model", &model_file_,
         "A rough model, as a TorchScript or .pt2 file (load only trusted ones)", true},
        {"--states", &states_, "The number of states", true},
        {"--inputs", &inputs_, "The number of inputs", true},
        {"--steps", &request_.steps, "The rows of the plan", true},
        {"--save", &save_, "Write the plan to this CSV file, as time,u0,...", true},
        {"--roughness", &request_.roughness, "The share by which each parameter may be off"},
        {"--effort", &request_.effort, "Multiplies the work of the search"},
        {"--warm-start", &warm_start_, "Logs of earlier experiments; seek what they lack"},
        {"--target", &target_, "Plan for the sake of the predictions at the points in these logs"},
        {"--columns", &columns_,
         "The names of the time, states and inputs in these logs (default time,x0,...,u0,...; "
         "y0,... for sensors)"},
        {"--engine", &engine_, "How derivatives are computed: auto, autograd, compiled"},
        {"--out", &out_, "Write report.html to this folder"},
        {"--json", &json_, "Print the result as JSON"},
    };
    const std::vector<detail::Option> table = detail::table_of(options_);
    for (const auto& [name, help] : kDesignRows) {
      Flag& flag = all.emplace_back(
          flag_of(table.at(std::ranges::find(table, name, &detail::Option::name) - table.begin())));
      if (!help.empty()) flag.help = help;
      flag.required = name == "dt";
    }
    return all;
  }

  void run() override {
    check_files();
    const Model model = open();
    if (model.engine() == Engine::autograd)
      note("using the slower autograd engine, and a shorter search: " + model.engine_reason());
    if (!target_.empty()) options_.target = read_target(target_, columns_, open(), options_);
    const Log earlier = warm_start_.empty() ? Log{} : read_earlier(model);
    DesignOptions request = request_;
    if (!warm_start_.empty()) request.warm_start = &earlier;

    Design result = design(model, options_, request);
    if (!options_.integrator && result.timing.integrator != Integrator::adaptive) {
      note(fmt::format("using --integrator {}, from the model file",
                       detail::name_of(result.timing.integrator)));
    }
    if (!options_.delay && result.timing.delay > 0)
      note_delay(result.timing.delay, "the model file");
    for (const std::string& warning : result.warnings) warn(warning);
    result.warnings.insert(result.warnings.begin(), earlier.warnings.begin(),
                           earlier.warnings.end());
    detail::write_atomically(save_, report::plan_csv(result));
    if (json_) {
      print_json(result);
    } else {
      fmt::print("{}", report::design_text(result, options_, request.roughness));
    }
    if (out_.empty()) return;
    report::write_design_report(out_, result, options_, request.roughness);
    note("wrote " + page());
  }

 private:
  [[nodiscard]] Model open() const {
    return open_model(model_file_,
                      {.states = states_, .inputs = inputs_, .engine = parse_engine(engine_)});
  }

  [[nodiscard]] std::string page() const {
    return out_.empty() ? "" : (std::filesystem::path(out_) / "report.html").string();
  }

  void check_files() const {
    detail::require(columns_.empty() || !warm_start_.empty() || !target_.empty(),
                    "--columns needs --warm-start or --target");
    std::vector<NamedFile> inputs;
    for (const std::string& log : warm_start_) {
      for (const NamedFile& earlier : inputs)
        detail::require(!same_file(log, earlier.path), "{}: the log is named twice", log);
      inputs.push_back({"--warm-start", log});
    }
    for (const std::string& log : target_) inputs.push_back({"--target", log});
    inputs.push_back({"--model", model_file_});
    detail::require(!save_.empty(), "--save needs the name of a file");
    require_separate({{"--save", save_}, {"--out", page()}}, inputs);
    std::signal(SIGXFSZ, SIG_IGN);
    if (!out_.empty()) report::prepare_folder(out_);
    detail::require_writable(save_);
  }

  [[nodiscard]] Log read_earlier(const Model& model) const {
    const auto measured = static_cast<int>(options_.measured.size());
    const bool sensors = has_sensors(model, measured > 0);
    const int readings = model.outputs() > 0 ? model.outputs() : measured > 0 ? measured : states_;
    const auto names = columns_.empty() ? default_columns(sensors, readings, inputs_) : columns_;
    detail::require(std::ssize(names) == 1 + readings + inputs_,
                    "--columns has {} names, expected {}: the time, the {} and the inputs",
                    names.size(), 1 + readings + inputs_, sensors ? "readings" : "states");
    const auto inputs = names.end() - inputs_;
    Log log = read_logs({warm_start_.begin(), warm_start_.end()},
                        {names[0], {names.begin() + 1, inputs}, {inputs, names.end()}},
                        {.keep_missing = true});
    for (const std::string& warning : log.warnings) warn(warning);
    return log;
  }

  static void print_json(const Design& result) {
    using Json = nlohmann::ordered_json;
    if (result.noise_is_assumed && !result.estimates.empty()) {
      note(fmt::format("the errors assume a noise of {:.3g}, which is a guess; give --noise",
                       fmt::join(result.noise, ", ")));
    }
    const Json json{{report::kFormatVersionName, report::kFormatVersion},
                    {"steps", result.plan.times.size()},
                    {"integrator", detail::name_of(result.timing.integrator)},
                    {"delay", result.timing.delay},
                    {"noise", result.noise},
                    {"noise_is_assumed", result.noise_is_assumed},
                    {"error_growth", result.error_growth},
                    {"warnings", result.warnings},
                    {"estimates", report::to_json(result.estimates)}};
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

  std::string model_file_, save_, out_;
  std::string engine_ = "auto";
  int states_ = 0, inputs_ = 0;
  std::vector<std::string> warm_start_, target_, columns_;
  Options options_;
  DesignOptions request_;
  bool json_ = false;
};

const bool kDesignRegistered = register_command(std::make_unique<DesignCommand>());

}  // namespace
}  // namespace flexplore::cli
