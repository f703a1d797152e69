#include "flexplore/fit.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <csignal>
#include <memory>
#include <nlohmann/json.hpp>

#include "cli/command.hpp"
#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "cli/notes.hpp"
#include "report/records.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

constexpr const char* kFitExamples = R"(Examples:
  flexplore fit run.csv --model model.pt --time time --state x0,x1 --input u0 --save fitted.pt
  flexplore fit monday.csv tuesday.csv --test friday.csv --model model.pt --time t \
      --state angle,speed --input torque --angles 0 --horizon 100 --json

To explore on from the fit, seeking what the logs lack, see serve --warm-start.)";

/// A model with more parameters is a network, whose weights mean nothing to a reader.
constexpr int kListedParameters = 30;

class Fit : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"fit", "Fit a model to recorded CSV logs", kFitExamples};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"LOG", &logs_, "CSV files with a header; no window crosses from one to the next", true},
        {"--model", &model_file_, "A TorchScript file; load only trusted ones", true},
        {"--time", &columns_.time, "The column with the time", true},
        {"--state", &columns_.states, "The columns with the states, in the model's order", true},
        {"--input", &columns_.inputs, "The columns with the inputs, in the model's order", true},
        {"--test", &tests_, "Logs to measure the error on, in place of every fifth window"},
        {"--engine", &engine_, "How derivatives are computed: auto, autograd, compiled"},
        {"--save", &save_, "Write the fitted model to this TorchScript file"},
        {"--json", &json_, "Print the result as JSON"},
    };
    for (const detail::Option& option : detail::table_of(options_)) all.push_back(flag_of(option));
    return all;
  }

  void run() override {
    check_files();
    const Model model(std::filesystem::path(model_file_),
                      {.states = static_cast<int>(columns_.states.size()),
                       .inputs = static_cast<int>(columns_.inputs.size()),
                       .engine = parse_engine(engine_)});
    if (model.engine() == Engine::autograd) {
      note("using the slower autograd engine: " + model.engine_reason());
    }
    const Log log = read(logs_);
    const bool terminal = isatty(STDERR_FILENO) != 0;
    if (terminal) {
      options_.progress = [](int horizon, double loss) {
        fmt::print(stderr, "\rhorizon {}, loss {:.6g}\033[K", horizon, loss);
      };
    }
    const Log test = tests_.empty() ? Log{} : read(tests_);
    FitOptions options = options_;
    if (!tests_.empty()) options.test = &test;
    const Timing saved = model.timing().value_or(Timing{});
    const FitResult result = fit(model, log, options);
    if (terminal) fmt::print(stderr, "\r\033[K");
    if (!options.integrator && saved.integrator != Integrator::euler &&
        result.integrator == saved.integrator) {
      note(fmt::format("using --integrator {}, as the model file does",
                       detail::name_of(result.integrator)));
    }
    if (!options.delay && saved.delay > 0) note_delay(result.delay, "the model file");
    for (const std::string& warning : result.warnings) report(warning);

    if (json_) {
      print_json(model, log, result);
    } else {
      print_text(model, log, result);
    }
    if (!save_.empty()) model.save(save_);
  }

 private:
  void check_files() const {
    std::vector<NamedFile> inputs;
    for (const auto* files : {&logs_, &tests_}) {
      for (const std::string& file : *files) {
        for (const NamedFile& earlier : inputs) {
          detail::require(!same_file(file, earlier.path), "{}: the log is named twice", file);
        }
        inputs.push_back({files == &logs_ ? "LOG" : "--test", file});
      }
    }
    inputs.push_back({"--model", model_file_});
    require_separate({{"--save", save_}}, inputs);
    std::signal(SIGXFSZ, SIG_IGN);
    if (!save_.empty()) detail::require_writable(save_);
  }

  Log read(const std::vector<std::string>& files) {
    Log log = read_logs({files.begin(), files.end()}, columns_);
    for (const std::string& warning : log.warnings) report(warning);
    return log;
  }

  void report(const std::string& warning) {
    warn(warning);
    warnings_.push_back(warning);
  }

  void print_json(const Model& model, const Log& log, const FitResult& result) const {
    using Json = nlohmann::ordered_json;
    Json json{{report::kFormatVersionName, report::kFormatVersion},
              {"rmse", result.rmse},
              {"rmse_no_model", result.rmse_no_model},
              {"rows_read", log.times.size()},
              {"rows_used", result.rows_used},
              {"rows_held_out", result.rows_held_out},
              {"horizon", result.horizon},
              {"integrator", detail::name_of(result.integrator)},
              {"delay", result.delay},
              {"converged", result.converged},
              {"warnings", warnings_}};
    for (int i = 0; i < listed(model); ++i) {
      json["parameter_values"][model.parameter_name(i)] = model.parameters()[i];
    }
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

  void print_text(const Model& model, const Log& log, const FitResult& result) const {
    fmt::print("{} of {} rows used, in windows of {} steps; {} rows held out\n\n", result.rows_used,
               log.times.size(), result.horizon, result.rows_held_out);
    fmt::print("{:<24} {:>12}\n", "integrator", detail::name_of(result.integrator));
    fmt::print("{:<24} {:>12.4g}\n\n", "delay", result.delay);
    fmt::print("{:<24} {:>12} {:>12}\n", "RMS error", "fit", "no model");
    for (std::size_t i = 0; i < result.rmse.size(); ++i) {
      fmt::print("{:<24} {:>12.4g} {:>12.4g}\n", columns_.states[i], result.rmse[i],
                 result.rmse_no_model[i]);
    }
    if (listed(model) > 0) fmt::print("\n{:<24} {:>12}\n", "parameter", "value");
    for (int i = 0; i < listed(model); ++i) {
      fmt::print("{:<24} {:>12.6g}\n", model.parameter_name(i), model.parameters()[i]);
    }
  }

  static int listed(const Model& model) {
    return model.parameter_count() <= kListedParameters ? model.parameter_count() : 0;
  }

  std::vector<std::string> logs_, tests_, warnings_;
  std::string model_file_, save_;
  std::string engine_ = "auto";
  LogColumns columns_;
  FitOptions options_;
  bool json_ = false;
};

const bool kFitRegistered = register_command(std::make_unique<Fit>());

}  // namespace
}  // namespace flexplore::cli
