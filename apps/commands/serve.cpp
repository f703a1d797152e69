#include <filesystem>
#include <memory>

#include "cli/command.hpp"
#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "cli/notes.hpp"
#include "cli/target_points.hpp"
#include "flexplore/log.hpp"
#include "serve/channel.hpp"
#include "serve/session.hpp"
#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

using detail::require;

constexpr const char* kServeExamples = R"(Examples:
  flexplore serve --model model.pt --states 2 --inputs 1 --dt 0.05 --gamma 1 --save learned.pt
  flexplore serve --model model.pt --states 2 --inputs 1 --dt 0.05 --input-min -1 --input-max 2 \
      --checkpoint run.checkpoint --log run.csv
  flexplore serve --model fitted.pt --states 2 --inputs 1 --dt 0.05 --gamma 1 \
      --warm-start old.csv --columns time,angle,speed,torque
  flexplore serve --model model.pt --states 2 --inputs 1 --dt 0.05 --gamma 1 --measured 0 \
      --integrator rk4

Each line of standard input is answered by one line:
  {"x": [0.0, 0.1]}                          {"u": [1.0]}, the input to apply
  {"x": [0.005, 0.15], "u": [0.93]}          the same; "u" is the input that was really applied
  {"x": [0.0, 0.0], "reset": true}           the same; nothing is learned from the jump
  {"x": [0.0, 0.0], "before_jump": [3, 1]}   a reset too; the way up to the jump is learned
  {"x": [0.0, 0.1], "nominal": [4.0]}        your controller's input, with at most gamma added
  {"x": [0.2, null]}                         with sensors: their readings, and null for a missing one
  {"status": true}                           the state, the information gain, the noise, the delay
  {"estimates": true}                        the parameters with their standard errors, and warnings
  {"predict": {"x": [1.0, 0.0], "u": [0]}}   the rate there, its deviation, and the next state
  {"save": true}                             writes the files now
A bad line is answered by {"error": "..."}. Send it again put right, or the next with "reset".
It saves at the end of input, on SIGINT and SIGTERM, and when its output is closed.)";

class Serve : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"serve", "Explore an outside plant through JSON lines", kServeExamples};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"--model", &model_file_,
         "A TorchScript or .pt2 file (load only trusted ones), or network for a built-in one",
         true},
        {"--states", &states_, "The number of states", true},
        {"--inputs", &inputs_, "The number of inputs", true},
        {"--save", &files_.model,
         "Write the learned model to this file, in the format that it came in"},
        {"--checkpoint", &files_.checkpoint, "Resume from this file if it exists, and keep it new"},
        {"--checkpoint-every", &checkpoint_every_, "Steps between checkpoints (default 100)"},
        {"--log", &files_.log, "Append every transition to this CSV file, which fit reads"},
        {"--warm-start", &warm_start_, "Logs that the model was fitted to; seek what they lack"},
        {"--columns", &files_.columns,
         "The names of the time, states and inputs in these logs (default time,x0,...,u0,...; "
         "y0,... for sensors)"},
    };
    for (Flag& flag : shared_.flags_with_dt()) all.push_back(std::move(flag));
    return all;
  }

  void run() override {
    const int output = serve::claim_standard_output();
    check_files();
    const Model model = open();
    Options options = has_sensors(model, shared_.has_measured()) ? shared_.apply_with_sensors()
                                                                 : shared_.apply({});
    const std::optional<Timing> saved = model.timing();
    if (!shared_.target.empty()) {
      options.target = read_target(shared_.target, files_.columns, open(), options);
    }
    Explorer explorer(model, options);
    explain(explorer);
    name_columns(explorer);
    const bool resumed = !files_.checkpoint.empty() && std::filesystem::exists(files_.checkpoint);
    if (resumed) {
      resume(explorer, options);
    } else if (!warm_start_.empty()) {
      start_warm(explorer);
    }
    explain_timing(explorer, options, saved, resumed);

    serve::Outputs outputs(explorer, files_, options.dt);
    serve::Session session(explorer, outputs);
    serve::Channel channel(output);
    try {
      while (const auto line = channel.receive()) {
        channel.send(session.answer(*line));
        outputs.keep_up();
      }
    } catch (const std::exception& error) {
      note(fmt::format("saving after a failure: {}", error.what()));
      outputs.save();
      throw;
    }
    outputs.save();
  }

 private:
  [[nodiscard]] Model open() const {
    return open_model(
        model_file_,
        {.states = states_, .inputs = inputs_, .engine = parse_engine(shared_.engine)});
  }

  void check_files() {
    require(!checkpoint_every_ || !files_.checkpoint.empty(),
            "--checkpoint-every needs --checkpoint");
    files_.checkpoint_every = checkpoint_every_.value_or(files_.checkpoint_every);
    detail::require_positive("--checkpoint-every", files_.checkpoint_every);

    // The log only grows, so it may be one of those that give the warm start.
    std::vector<NamedFile> others{{"--model", model_file_}};
    require_separate({{"--log", files_.log}}, others);
    others.push_back({"--log", files_.log});
    for (const std::string& log : warm_start_) others.push_back({"--warm-start", log});
    for (const std::string& log : shared_.target) others.push_back({"--target", log});
    require_separate({{"--save", files_.model}, {"--checkpoint", files_.checkpoint}}, others);
    for (const std::string& file : {files_.model, files_.checkpoint}) {
      if (!file.empty()) detail::require_writable(file);
    }
  }

  void name_columns(const Explorer& explorer) {
    const int readings = explorer.reading_size();
    std::vector<std::string>& names = files_.columns;
    require(names.empty() || !files_.log.empty() || !warm_start_.empty() || !shared_.target.empty(),
            "--columns needs --log or --warm-start, or --target");
    if (names.empty()) names = default_columns(explorer.has_sensors(), readings, inputs_);
    require(std::ssize(names) == 1 + readings + inputs_,
            "--columns has {} names, expected {}: the time, the {} and the inputs", names.size(),
            1 + readings + inputs_, explorer.has_sensors() ? "readings" : "states");
  }

  /// A checkpoint already holds the warm start of the run that wrote it.
  void resume(Explorer& explorer, const Options& options) const {
    explorer.load_checkpoint(files_.checkpoint);
    note(fmt::format(R"({}: resumed after {} steps{}. If the rig has moved on since, send the )"
                     R"(first state with "reset": true)",
                     files_.checkpoint, explorer.steps(),
                     warm_start_.empty() ? "" : ", so --warm-start is not read"));
    if (!options.limits.input_rate.empty()) {
      warn(R"(--input-rate counts from the checkpoint's last input, unless the first request has )"
           R"("reset": true and "u", the input that the rig has now)");
    }
  }

  void start_warm(Explorer& explorer) const {
    const std::vector<std::string>& names = files_.columns;
    const auto inputs = names.begin() + 1 + explorer.reading_size();
    const Log log = read_logs({warm_start_.begin(), warm_start_.end()},
                              {names[0], {names.begin() + 1, inputs}, {inputs, names.end()}},
                              {.keep_missing = explorer.has_sensors()});
    for (const std::string& warning : log.warnings) warn(warning);
    explorer.warm_start_from(log);
    note(fmt::format("warm start from {} rows", log.times.size()));
  }

  std::string model_file_;
  int states_ = 0, inputs_ = 0;
  std::optional<int> checkpoint_every_;
  std::vector<std::string> warm_start_;
  serve::OutputFiles files_;
  ExplorerFlags shared_;
};

const bool kServeRegistered = register_command(std::make_unique<Serve>());

}  // namespace
}  // namespace flexplore::cli
