#include <fmt/format.h>

#include <filesystem>

#include "cli/command.hpp"
#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "cli/notes.hpp"
#include "experiment/pictures.hpp"
#include "experiment/plant_flags.hpp"
#include "experiment/recorder.hpp"
#include "registry/registry.hpp"
#include "report/records.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

class Run : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"run", "Explore one simulated system",
            "  flexplore run cartpole --out out/cartpole\n"
            "  flexplore run arm --policy lookahead --learner gauss-newton --json\n"
            "  flexplore run pendulum --state-min -1,-inf --state-max 1,inf\n"
            "  flexplore run dc-motor --plant-delay 2.5 --delay auto\n"
            "  flexplore run quadrotor --model my_model.pt --lr 0.01"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"SYSTEM", &system_, systems::system_names(), true},
        {"--steps", &steps_, "How many samples to take (default: the system's own number)"},
        experiment::plant_delay_flag(plant_delay_),
        {"--model", &model_file_,
         "A TorchScript or .pt2 file to learn in place of the system's model"},
        {"--out", &out_, "A folder for report.html, trajectory.csv and learned.pt"},
        {"--json", &json_, "Print the results as JSON"}};
    for (const Flag& flag : shared_.flags()) all.push_back(flag);
    return with_role_flags(std::move(all), model_);
  }

  void run() override {
    const auto system = systems::make_system(system_, shared_.seed(), plant_delay_);
    const int steps = experiment::steps_of(*system, steps_);
    shared_.resonance = system->description().period;
    Options options = options_for(*system);
    systems::require_suitable(system->description(), options);
    const Model model = load_model(*system);
    const std::optional<Timing> saved = model.timing();
    Explorer explorer = make_explorer(model, options);
    explain(explorer);
    explain_timing(explorer, options, saved);
    const std::filesystem::path folder = out_;
    if (!out_.empty()) {
      report::prepare_folder(folder);
      for (const char* name : {"learned.pt", "trajectory.csv", "report.html"}) {
        require_separate({{"--out", folder / name}}, {{"--model", model_file_}});
        detail::require_writable(folder / name);
      }
    }

    const experiment::Recording recording =
        experiment::explore(*system, explorer,
                            {.name = name_of(options.policy) + " with " + name_of(options.learner),
                             .steps = steps,
                             .limits = options.limits,
                             .keep_history = !out_.empty()});

    report::Record fields{
        {"system", system->description().name},
        {"policy", name_of(options.policy)},
        {"learner", name_of(options.learner)},
        {"engine", name_of(explorer.model().engine())},
        {"integrator", std::string(detail::name_of(explorer.integrator()))},
        {"delay", explorer.delay()},
        {"parameters", std::int64_t{explorer.model().parameter_count()}},
        {"information", std::string(explorer.information_is_exact() ? "exact" : "block-diagonal")},
        {"seed", options.seed},
        {"steps", std::int64_t{steps}},
        {"error", recording.error},
        {"step_us_median", recording.step_us_median},
        {"step_us_p99", recording.step_us_p99},
        {"step_us_mean", recording.step_us_mean}};
    if (system->description().goal)
      fields.emplace_back("samples_to_goal", recording.samples_to_goal);
    if (experiment::has_state_bounds(options.limits)) {
      fields.emplace_back("outside", recording.outside);
      fields.emplace_back("reach", recording.reach);
    }
    if (!out_.empty()) {
      experiment::save_runs(folder, *system, {recording});
      explorer.model().save(folder / "learned.pt");
      note(fmt::format("wrote report.html, trajectory.csv and learned.pt in {}", out_));
    }
    fmt::print("{}", json_ ? report::to_json(fields) : report::to_text(fields));
  }

 private:
  [[nodiscard]] Model load_model(const systems::System& system) const {
    const Engine engine = parse_engine(shared_.engine);
    detail::require(!model_file_.empty() || (model_.physical.empty() && model_.weights.empty()),
                    "--physical and --weights need --model");
    if (model_file_.empty()) return system.make_model(engine);
    return {std::filesystem::path(model_file_),
            {.states = static_cast<int>(system.description().states.size()),
             .inputs = static_cast<int>(system.description().inputs.size()),
             .engine = engine,
             .physical = model_.physical,
             .weights = model_.weights}};
  }

  /// Whether the system's least squares may give way to Adam, for a model that is not its own.
  [[nodiscard]] bool may_switch_to_adam(const Options& options) const {
    return !model_file_.empty() && shared_.learner.empty() &&
           std::holds_alternative<learner::LeastSquares>(options.learner);
  }

  [[nodiscard]] Options options_for(const systems::System& system) const {
    Options defaults = system.description().options;
    if (may_switch_to_adam(defaults) && shared_.has_setting_of("adam")) {
      defaults.learner = learner::Adam{};
    }
    return shared_.apply(defaults);
  }

  Explorer make_explorer(const Model& model, Options& options) const {
    try {
      return {model, options};
    } catch (const BadInput& refusal) {
      if (!may_switch_to_adam(options)) throw;
      options.learner = learner::Adam{};
      Explorer explorer(model, options);
      note(fmt::format("using adam: {}", refusal.what()));
      return explorer;
    }
  }

  std::string system_, model_file_, out_;
  std::optional<int> steps_;
  double plant_delay_ = 0;
  bool json_ = false;
  ModelOptions model_;
  ExplorerFlags shared_;
};

const bool kRunRegistered = register_command(std::make_unique<Run>());

}  // namespace
}  // namespace flexplore::cli
