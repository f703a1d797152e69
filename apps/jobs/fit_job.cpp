#include "jobs/fit_job.hpp"

#include <fmt/format.h>

#include <cstring>

#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/named_files.hpp"
#include "report/fit_report.hpp"
#include "report/linear_report.hpp"
#include "report/order_report.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"
#include "support/spelling.hpp"

namespace flexplore::jobs {

using namespace cli;
using detail::option;

namespace {

/// A Bode plot takes the cube of the states at each frequency.
constexpr int kMostDrawnStates = 40;

std::string estimate_lines(std::string_view title,
                           const std::vector<ParameterEstimate>& estimates) {
  std::string all = fmt::format("\n{:<24} {:>12} {:>16}\n", title, "value", "standard error");
  for (const ParameterEstimate& estimate : estimates) {
    const std::string error = estimate.identified ? fmt::format("{:.2g}", estimate.standard_error)
                              : estimate.standard_error == 0 ? "fixed"
                                                             : "not identified";
    all += fmt::format("{:<24} {:>12.6g} {:>16}\n", estimate.name, estimate.value, error);
  }
  return all;
}

}  // namespace

std::string Fitted::text() const {
  std::string all;
  all += fmt::format("{} of {} rows used, in windows of {} steps; {} rows held out\n\n",
                     result.rows_used, rows_read, result.horizon, result.rows_held_out);
  all += fmt::format("{:<24} {:>12}\n", "integrator", detail::name_of(result.integrator));
  all += fmt::format("{:<24} {:>12.4g}\n\n", "delay", result.delay);
  all += fmt::format("{:<24} {:>12} {:>12} {:>12}\n", "RMS error", "fit", "no model", "free run");
  for (std::size_t i = 0; i < result.rmse.size(); ++i) {
    all += fmt::format("{:<24} {:>12.4g} {:>12.4g} {:>12.4g}\n", columns[i], result.rmse[i],
                       result.rmse_no_model[i], result.simulation_rmse[i]);
  }
  if (!order.tried.empty())
    all +=
        fmt::format("\n{}\n\n{}", report::order_sentence(order), report::order_table(order).text());
  const report::Roles roles = report::roles_of(model);
  all += fmt::format("\n{}\n", roles.sentence());
  const std::vector<ParameterEstimate> physical = roles.physical_among(result.estimates);
  if (physical.empty()) return all;
  all += estimate_lines("parameter", physical);
  if (result.findings.empty()) return all;
  return all + "\n" + report::finding_table(result.findings).text() +
         estimate_lines("with that allowed for",
                        roles.physical_among(result.findings[0].estimates));
}

report::Report Fitted::page() const {
  report::Report page = report::fit_page(result, report::roles_of(model), warnings);
  if (!order.tried.empty()) report::add_order(page, order);
  if (model.inputs() == 0 || !result.failure.empty() || model.states() > kMostDrawnStates)
    return page;
  page.add_heading("Linear view");
  try {
    report::add_linear_view(page, linearize(model, {.uncertainty = &result.uncertainty}),
                            result.held_out.columns, model.timing().value().dt);
  } catch (const BadInput& error) {
    page.add_text(fmt::format("There is none: {}.", error.what()));
  }
  return page;
}

std::vector<Flag> FitJob::flags() {
  std::vector<Flag> all{
      {"LOG", &logs_, "CSV, .mat or .npz files; no window crosses from one to the next", true},
      {"--time", &columns_.time, "The column with the time"},
      {"--time-unit", &reading_.time_unit,
       "The unit of that column, if it is not seconds: ms, us, ns, min, h"},
      {"--dt", &reading_.dt, "The time between two rows, in place of a column"},
      {"--run", &reading_.run, "A column that numbers the runs"},
      {"--merge", &reading_.merge,
       "The files are parts of one recording, each with its own times and columns"},
      {"--state", &columns_.states, "The columns with the states, in the model's order"},
      {"--output", &outputs_,
       "In place of --state: the columns for the outputs of the model's observe, else for "
       "--measured, else for the first states"},
      {"--states", &states_word_,
       "With --output: the number of states, or auto for a built-in model"},
      {"--input", &columns_.inputs, "The columns with the inputs, in the model's order"},
      {"--test", &tests_, "Logs to measure the error on, in place of every fifth window"},
      {"--engine", &engine_, "How derivatives are computed: auto, autograd, compiled"},
      {"--save", &save_, "Write the fitted model to this file, in the format that it came in"},
      {"--out", &out_, "Write report.html to this folder"},
  };
  for (const detail::Option& row : detail::table_of(options_)) all.push_back(flag_of(row));
  return with_role_flags(std::move(all), model_);
}

Fitted FitJob::run(const Materials& materials) {
  const bool chooses_order = read_states(materials);
  check_columns(detail::is_robot_file(materials.model_file) || chooses_order);
  check_files(materials.model_file);
  reading_.input_hold = options_.input_hold;
  std::string task = "choosing the order";
  options_.progress = [&](int horizon, double loss) {
    materials.progress(fmt::format("{}: horizon {}, loss {:.6g}", task, horizon, loss));
  };
  // A bad model is told before a long log is read, unless its size depends on that.
  std::optional<Log> early;
  Order order;
  if (chooses_order && !outputs_.empty()) {
    order = choose_order(early.emplace(read(materials, logs_)), options_);
    states_ = order.states;
  }
  task = "fitting";
  Fitted fitted{.model = load_model(materials), .order = order, .columns = columns_.states};
  const Model& model = fitted.model;
  explain_engine(model);
  const Log log = early ? std::move(*early) : read(materials, logs_);
  const Log test = tests_.empty() ? Log{} : read(materials, tests_);
  fitted.rows_read = log.times.size();
  FitOptions options = options_;
  if (!tests_.empty()) options.test = &test;
  const Timing saved = model.timing().value_or(Timing{});
  const FitResult& result = fitted.result = fit(model, log, options);
  materials.progress("");
  if (!options.integrator && saved.integrator != Integrator::euler &&
      result.integrator == saved.integrator) {
    note(fmt::format("using {}, as the model file does",
                     option("integrator", detail::name_of(result.integrator))));
  }
  if (!options.delay && saved.delay > 0) note_delay(result.delay, "the model file");
  for (const std::string& warning : result.warnings) warn(warning);
  for (const std::string& untested : result.notes) note(untested);
  for (const auto* some : {&log.warnings, &test.warnings, &result.warnings}) {
    fitted.warnings.insert(fitted.warnings.end(), some->begin(), some->end());
  }
  return fitted;
}

Log FitJob::read(const Materials& materials, const std::vector<std::string>& files) const {
  try {
    return materials.read(files, columns_, reading_);
  } catch (const BadInput& error) {
    const bool lacks_column = std::strstr(error.what(), "no column is named") != nullptr;
    if (!lacks_column || files.size() == 1 || reading_.merge) throw;
    detail::refuse("{}. If the files are parts of one recording, give {}", error.what(),
                   option("merge"));
  }
}

void FitJob::finish(const Fitted& fitted) const {
  const std::string& failure = fitted.result.failure;
  if (!failure.empty())
    throw std::runtime_error(failure + (save_.empty() ? "" : ". Nothing was saved"));
  if (!save_.empty()) fitted.model.save(save_);
  if (out_.empty()) return;
  fitted.page().save(report_file(out_));
  note("wrote " + report_file(out_));
}

bool FitJob::read_states(const Materials& materials) {
  if (states_word_ != "auto") {
    if (!states_word_.empty()) assign({"--states", &states_, {}}, {states_word_});
    return false;
  }
  detail::require(materials.takes_any_order, "{} needs {}, whose size is not yet set",
                  option("states", "auto"),
                  detail::front_end() == detail::FrontEnd::python ? "a Network(\"auto\", inputs)"
                                                                  : "--model network or linear");
  return true;
}

void FitJob::check_columns(bool knows_states) {
  using detail::require;
  require(!columns_.time.empty() || reading_.dt, "{} is required, or {} for a log without a time",
          option("time"), option("dt"));
  const std::string state = option("state"), output = option("output"), states = option("states");
  require(!columns_.states.empty() || !outputs_.empty(), "{} is required, or {} with {}", state,
          output, states);
  require(columns_.states.empty() || outputs_.empty(), "give {} or {}, not both", state, output);
  require(outputs_.empty() || states_ || knows_states,
          "{} needs {}, the number of the model's states", output, states);
  require(!outputs_.empty() || options_.measured.empty(), "{} needs {} in place of {}",
          option("measured"), output, state);
  require(!outputs_.empty() ||
              states_.value_or(std::ssize(columns_.states)) == std::ssize(columns_.states),
          "{} is {}, and {} names {} columns; for hidden states, use {}", states,
          states_.value_or(0), state, columns_.states.size(), output);
  if (!outputs_.empty()) columns_.states = outputs_;
}

Model FitJob::load_model(const Materials& materials) {
  const auto columns = static_cast<int>(columns_.states.size());
  Model model = materials.open({.states = states_.value_or(outputs_.empty() ? columns : 0),
                                .inputs = static_cast<int>(columns_.inputs.size()),
                                .engine = parse_engine(engine_),
                                .observe = !outputs_.empty(),
                                .physical = model_.physical,
                                .weights = model_.weights});
  if (outputs_.empty() || model.outputs() > 0 || !options_.measured.empty()) return model;
  detail::require(columns <= model.states(),
                  "{} names {} columns, and the model has only {} states and no method observe",
                  option("output"), columns, model.states());
  for (int k = 0; k < columns; ++k) options_.measured.push_back(k);
  return model;
}

void FitJob::check_files(const std::string& model_file) const {
  std::vector<NamedFile> inputs;
  for (const auto* files : {&logs_, &tests_}) {
    for (const std::string& file : *files) {
      for (const NamedFile& earlier : inputs) {
        detail::require(!same_file(file, earlier.path), "{}: the log is named twice", file);
      }
      inputs.push_back({files == &logs_ ? "LOG" : option("test"), file});
    }
  }
  inputs.push_back({option("model"), model_file});
  const std::string page = report_file(out_);
  require_separate({{option("save"), save_}, {option("out"), page}}, inputs);
  if (!save_.empty()) detail::require_writable(save_);
  if (out_.empty()) return;
  std::error_code error;
  std::filesystem::create_directories(out_, error);
  detail::require(!error, "{} {}: cannot make the folder: {}", option("out"), out_,
                  error.message());
  detail::require_writable(page);
}

}  // namespace flexplore::jobs
