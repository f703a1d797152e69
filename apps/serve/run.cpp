#include "serve/run.hpp"

#include <filesystem>
#include <utility>

#include "cli/explain.hpp"
#include "cli/named_files.hpp"
#include "cli/target_points.hpp"
#include "support/files.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::serve {

using cli::note;
using cli::warn;
using detail::option;
using detail::require;

std::vector<cli::Flag> Run::flags() {
  std::vector<cli::Flag> all{
      {"--states", &model_.states, "The number of states", true},
      {"--inputs", &model_.inputs, "The number of inputs", true},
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
  for (cli::Flag& flag : shared_.flags_with_dt()) all.push_back(std::move(flag));
  return cli::with_role_flags(std::move(all), model_);
}

void Run::start(const cli::Materials& materials) {
  check_files(materials.model_file);
  model_.engine = cli::parse_engine(shared_.engine);
  const Model model = materials.open(model_);
  Options options = cli::has_sensors(model, shared_.has_measured()) ? shared_.apply_with_sensors()
                                                                    : shared_.apply({});
  if (materials.policy) options.policy = materials.policy;
  const std::optional<Timing> saved = model.timing();
  options.target = read_target(materials, shared_.target, files_.columns, model, options);
  has_goal_ = options.until.has_value();
  explorer_ = std::make_unique<Explorer>(model, options);
  cli::explain(*explorer_);
  files_.columns = cli::rig_columns(files_.columns, model, options);
  const bool resumed = !files_.checkpoint.empty() && std::filesystem::exists(files_.checkpoint);
  if (resumed) {
    resume(options);
  } else if (!warm_start_.empty()) {
    start_warm(materials);
  }
  cli::explain_timing(*explorer_, options, saved, resumed);
  outputs_ = std::make_unique<Outputs>(*explorer_, files_, options.dt);
}

const Vector& Run::step(VectorIn x, Feedback& feedback) {
  feedback.reset = feedback.reset || feedback.before_jump || sample_lost_;
  if (sample_lost_) feedback.before_jump.reset();
  const Vector& u = explorer_->step(x, feedback);
  sample_lost_ = false;
  outputs_->record(x, feedback, u);
  const std::string& failure = explorer_->last_step().model_error;
  if (!failure.empty() && !std::exchange(explained_model_error_, true)) {
    warn(fmt::format(
        "the model failed at step {}. The run goes on within the input limits, and learns nothing "
        "where the model fails. From now on only status says so, as model_error. The cause: {}",
        explorer_->steps(), failure));
  }
  const std::string_view warning = explorer_->last_step().warning;
  if (!warning.empty() && explained_warnings_.insert(warning).second) {
    warn(fmt::format("at step {}, {}. From now on only status says so, as warning",
                     explorer_->steps(), warning));
  }
  return u;
}

void Run::lose_sample() {
  explorer_->lose_sample();
  sample_lost_ = true;
}

void Run::withdraw_input() {
  outputs_->correct(explorer_->withdraw_input());
  sample_lost_ = true;
}

void Run::check_files(const std::string& model_file) {
  require(files_.columns.empty() || !files_.log.empty() || !warm_start_.empty() ||
              !shared_.target.empty(),
          "{} needs {} or {}, or {}", option("columns"), option("log"), option("warm_start"),
          option("target"));
  require(!checkpoint_every_ || !files_.checkpoint.empty(), "{} needs {}",
          option("checkpoint_every"), option("checkpoint"));
  files_.checkpoint_every = checkpoint_every_.value_or(files_.checkpoint_every);
  detail::require_positive(option("checkpoint_every"), files_.checkpoint_every);

  // The log only grows, so it may be one of those that give the warm start.
  std::vector<cli::NamedFile> others{{option("model"), model_file}};
  cli::require_separate({{option("log"), files_.log}}, others);
  others.push_back({option("log"), files_.log});
  for (const std::string& log : warm_start_) others.push_back({option("warm_start"), log});
  for (const std::string& log : shared_.target) others.push_back({option("target"), log});
  cli::require_separate({{option("save"), files_.model}, {option("checkpoint"), files_.checkpoint}},
                        others);
  for (const std::string& file : {files_.model, files_.checkpoint}) {
    if (!file.empty()) detail::require_writable(file);
  }
}

/// A checkpoint already holds the warm start of the run that wrote it.
void Run::resume(const Options& options) {
  explorer_->load_checkpoint(files_.checkpoint);
  note(fmt::format(
      R"({}: resumed after {} steps{}. If the rig has moved on since, send the )"
      R"(first state with "reset": true)",
      files_.checkpoint, explorer_->steps(),
      warm_start_.empty() ? "" : fmt::format(", so {} is not read", option("warm_start"))));
  if (!options.limits.input_rate.empty()) {
    warn(option("input_rate") +
         R"( counts from the checkpoint's last input, unless the first request has )"
         R"("reset": true and "u", the input that the rig has now)");
  }
}

void Run::start_warm(const cli::Materials& materials) {
  const Log log =
      materials.read(warm_start_, cli::split_columns(files_.columns, explorer_->model().inputs()),
                     {.keep_missing = explorer_->has_sensors()});
  explorer_->warm_start_from(log);
  note(fmt::format("warm start from {} rows", log.times.size()));
}

}  // namespace flexplore::serve
