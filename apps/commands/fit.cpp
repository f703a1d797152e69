#include "flexplore/fit.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <memory>
#include <nlohmann/json.hpp>

#include "cli/command.hpp"
#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "cli/notes.hpp"
#include "report/estimates.hpp"
#include "report/fit_report.hpp"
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
  flexplore fit run.csv --model model.pt --time t --output angle --states 2 --input torque \
      --bounds damping=0: --out report
  flexplore fit run.csv --model network --dt 0.01 --output level --states 3 --input pump

To explore on from the fit, seeking what the logs lack, see serve --warm-start.)";

/// A model with more parameters is a network, whose weights mean nothing to a reader.
constexpr int kListedParameters = 30;

/// One line that a terminal keeps rewriting, or elsewhere a new one now and then.
class Progress {
 public:
  void show(int horizon, double loss) {
    const auto now = Clock::now();
    if (terminal_) {
      fmt::print(stderr, "\rhorizon {}, loss {:.6g}\033[K", horizon, loss);
    } else if (now - shown_ > kInterval) {
      note(fmt::format("still fitting: horizon {}, loss {:.6g}", horizon, loss));
      shown_ = now;
    }
  }
  void clear() const {
    if (terminal_) fmt::print(stderr, "\r\033[K");
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::seconds kInterval{10};

  bool terminal_ = isatty(STDERR_FILENO) != 0;
  Clock::time_point shown_ = Clock::now();
};

class Fit : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"fit", "Fit a model to recorded logs", kFitExamples};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"LOG", &logs_, "CSV, .mat or .npz files; no window crosses from one to the next", true},
        {"--model", &model_file_,
         "A TorchScript or .pt2 file (load only trusted ones), or network for a built-in one",
         true},
        {"--time", &columns_.time, "The column with the time"},
        {"--time-unit", &reading_.time_unit,
         "The unit of that column, if it is not seconds: ms, us, ns, min, h"},
        {"--dt", &reading_.dt, "The time between two rows, in place of a column"},
        {"--run", &reading_.run, "A column that numbers the runs"},
        {"--state", &columns_.states, "The columns with the states, in the model's order"},
        {"--output", &outputs_,
         "In place of --state: the columns for the outputs of the model's observe, else for "
         "--measured, else for the first states"},
        {"--states", &states_, "With --output: the number of states"},
        {"--input", &columns_.inputs, "The columns with the inputs, in the model's order"},
        {"--test", &tests_, "Logs to measure the error on, in place of every fifth window"},
        {"--engine", &engine_, "How derivatives are computed: auto, autograd, compiled"},
        {"--save", &save_, "Write the fitted model to this file, in the format that it came in"},
        {"--out", &out_, "Write report.html to this folder"},
        {"--json", &json_, "Print the result as JSON"},
    };
    for (const detail::Option& option : detail::table_of(options_)) all.push_back(flag_of(option));
    return all;
  }

  void run() override {
    check_columns();
    check_files();
    const Model model = load_model();
    if (model.engine() == Engine::autograd) {
      note("using the slower autograd engine: " + model.engine_reason());
    }
    const Log log = read(logs_);
    Progress progress;
    options_.progress = [&](int horizon, double loss) { progress.show(horizon, loss); };
    const Log test = tests_.empty() ? Log{} : read(tests_);
    FitOptions options = options_;
    if (!tests_.empty()) options.test = &test;
    const Timing saved = model.timing().value_or(Timing{});
    const FitResult result = fit(model, log, options);
    progress.clear();
    if (!options.integrator && saved.integrator != Integrator::euler &&
        result.integrator == saved.integrator) {
      note(fmt::format("using --integrator {}, as the model file does",
                       detail::name_of(result.integrator)));
    }
    if (!options.delay && saved.delay > 0) note_delay(result.delay, "the model file");
    for (const std::string& warning : result.warnings) report(warning);

    if (json_) {
      print_json(model, log, result);
    } else if (result.failure.empty()) {
      print_text(log, result);
    }
    if (!result.failure.empty())
      throw std::runtime_error(result.failure + (save_.empty() ? "" : ". Nothing was saved"));
    if (!save_.empty()) model.save(save_);
    if (!out_.empty()) {
      report::write_fit_report(out_, result, warnings_);
      note(fmt::format("wrote {}", (std::filesystem::path(out_) / "report.html").string()));
    }
  }

 private:
  void check_columns() {
    using detail::require;
    require(!columns_.time.empty() || reading_.dt,
            "--time is required, or --dt for a log without a time");
    require(columns_.states.empty() != outputs_.empty(), "{}",
            outputs_.empty() ? "--state is required, or --output with --states"
                             : "give --state or --output, not both");
    require(outputs_.empty() || states_,
            "--output needs --states, the number of the model's states");
    require(!outputs_.empty() || options_.measured.empty(),
            "--measured needs --output in place of --state");
    require(!outputs_.empty() ||
                states_.value_or(std::ssize(columns_.states)) == std::ssize(columns_.states),
            "--states is {}, and --state names {} columns; for hidden states, use --output",
            states_.value_or(0), columns_.states.size());
    if (!outputs_.empty()) columns_.states = outputs_;
  }

  Model load_model() {
    const auto columns = static_cast<int>(columns_.states.size());
    Model model = open_model(model_file_, {.states = states_.value_or(columns),
                                           .inputs = static_cast<int>(columns_.inputs.size()),
                                           .engine = parse_engine(engine_),
                                           .observe = !outputs_.empty()});
    if (outputs_.empty() || model.outputs() > 0 || !options_.measured.empty()) return model;
    detail::require(
        columns <= model.states(),
        "--output names {} columns, and the model has only {} states and no method observe",
        columns, model.states());
    for (int k = 0; k < columns; ++k) options_.measured.push_back(k);
    return model;
  }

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
    const std::string page =
        out_.empty() ? "" : (std::filesystem::path(out_) / "report.html").string();
    require_separate({{"--save", save_}, {"--out", page}}, inputs);
    std::signal(SIGXFSZ, SIG_IGN);
    if (!save_.empty()) detail::require_writable(save_);
    if (out_.empty()) return;
    std::error_code error;
    std::filesystem::create_directories(out_, error);
    detail::require(!error, "--out {}: cannot make the folder: {}", out_, error.message());
    detail::require_writable(page);
  }

  Log read(const std::vector<std::string>& files) {
    Log log = read_logs({files.begin(), files.end()}, columns_, reading_);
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
              {"warnings", warnings_},
              {"simulation_rmse", result.simulation_rmse},
              {"estimates", report::to_json(result.estimates)}};
    if (!result.failure.empty()) json["failure"] = result.failure;
    for (int i = 0; i < listed(model) && result.failure.empty(); ++i) {
      json["parameter_values"][model.parameter_name(i)] = model.parameters()[i];
    }
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

  void print_text(const Log& log, const FitResult& result) const {
    fmt::print("{} of {} rows used, in windows of {} steps; {} rows held out\n\n", result.rows_used,
               log.times.size(), result.horizon, result.rows_held_out);
    fmt::print("{:<24} {:>12}\n", "integrator", detail::name_of(result.integrator));
    fmt::print("{:<24} {:>12.4g}\n\n", "delay", result.delay);
    fmt::print("{:<24} {:>12} {:>12} {:>12}\n", "RMS error", "fit", "no model", "free run");
    for (std::size_t i = 0; i < result.rmse.size(); ++i) {
      fmt::print("{:<24} {:>12.4g} {:>12.4g} {:>12.4g}\n", columns_.states[i], result.rmse[i],
                 result.rmse_no_model[i], result.simulation_rmse[i]);
    }
    if (result.estimates.empty()) return;
    fmt::print("\n{:<24} {:>12} {:>16}\n", "parameter", "value", "standard error");
    for (const ParameterEstimate& estimate : result.estimates) {
      const std::string error = estimate.identified ? fmt::format("{:.2g}", estimate.standard_error)
                                : estimate.standard_error == 0 ? "fixed"
                                                               : "not identified";
      fmt::print("{:<24} {:>12.6g} {:>16}\n", estimate.name, estimate.value, error);
    }
  }

  static int listed(const Model& model) {
    return model.parameter_count() <= kListedParameters ? model.parameter_count() : 0;
  }

  std::vector<std::string> logs_, tests_, outputs_, warnings_;
  std::string model_file_, save_, out_;
  std::optional<int> states_;
  LogOptions reading_{.keep_missing = true};
  std::string engine_ = "auto";
  LogColumns columns_;
  FitOptions options_;
  bool json_ = false;
};

const bool kFitRegistered = register_command(std::make_unique<Fit>());

}  // namespace
}  // namespace flexplore::cli
