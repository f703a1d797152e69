#include "serve/outputs.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <system_error>
#include <utility>

#include "cli/notes.hpp"

namespace flexplore::serve {
namespace {

constexpr std::chrono::seconds kLongestUnsaved{10};

/// The earliest time if there is no such file.
std::filesystem::file_time_type written_at(const std::string& file) {
  std::error_code missing;
  return std::filesystem::last_write_time(file, missing);
}

}  // namespace

Outputs::Outputs(const Explorer& explorer, OutputFiles files, double dt)
    : explorer_(explorer), files_(std::move(files)) {
  if (!files_.log.empty()) log_.emplace(files_.log, files_.columns, dt);
  stamp(files_.model);
  stamp(files_.checkpoint);
}

void Outputs::stamp(const std::string& file) { stamps_[file] = written_at(file); }

void Outputs::save_checkpoint() {
  explorer_.save_checkpoint(files_.checkpoint);
  stamp(files_.checkpoint);
}

void Outputs::give_up(std::string_view flag) {
  (flag == "log" ? files_.log : flag == "save" ? files_.model : files_.checkpoint).clear();
  if (files_.log.empty()) log_.reset();
}

void Outputs::give_up_replaced() {
  for (std::string* file : {&files_.model, &files_.checkpoint}) {
    const auto time = written_at(*file);
    if (time == stamps_[*file] || time == std::filesystem::file_time_type::min()) continue;
    cli::warn(*file + ": something else has written it since, so it is left as it is");
    file->clear();
  }
}

void Outputs::lock_log(bool locked) {
  if (!log_) return;
  if (locked) return log_->lock();
  attempt(files_.log, [&] { log_->flush(); });
  log_->unlock();
}

void Outputs::correct(VectorIn applied) {
  if (log_) log_->correct(applied);
}

void Outputs::record(VectorIn x, const Feedback& feedback, VectorIn u) {
  ++unsaved_steps_;
  if (!log_) return;
  if (feedback.applied) correct(*feedback.applied);
  if (feedback.before_jump) log_->add(*feedback.before_jump, u, false);
  log_->add(x, u, feedback.reset);
  attempt(files_.log, [&] { log_->flush(); });
}

bool Outputs::checkpoint_is_due() const {
  return !files_.checkpoint.empty() && unsaved_steps_ > 0 &&
         (unsaved_steps_ >= files_.checkpoint_every || Clock::now() - saved_at_ >= kLongestUnsaved);
}

void Outputs::keep_up() {
  if (!checkpoint_is_due()) return;
  if (log_) attempt(files_.log, [&] { log_->sync(); });
  attempt(files_.checkpoint, [&] { save_checkpoint(); });
  unsaved_steps_ = 0;
  saved_at_ = Clock::now();
}

std::vector<std::string> Outputs::save() {
  std::vector<std::string> failures;
  const auto write = [&](const std::string& file, const auto& writer) {
    if (file.empty()) return;
    try {
      writer();
    } catch (const std::exception& error) {
      failures.emplace_back(error.what());
    }
  };
  write(files_.log, [&] {
    log_->sync();
    log_->require_complete();
  });
  write(files_.checkpoint, [&] { save_checkpoint(); });
  write(files_.model, [&] {
    explorer_.model().save(files_.model);
    stamp(files_.model);
  });
  if (!failures.empty()) throw std::runtime_error(fmt::format("{}", fmt::join(failures, "; ")));
  std::vector<std::string> saved{files_.checkpoint, files_.model, files_.log};
  std::erase(saved, "");
  return saved;
}

void Outputs::attempt(const std::string& file, const std::function<void()>& write) {
  try {
    write();
    if (failing_.erase(file) > 0) cli::note(file + ": writing works again");
  } catch (const std::system_error& error) {
    if (failing_.insert(file).second) {
      cli::warn(fmt::format("{}; the run goes on, and will try again", error.what()));
    }
  }
}

}  // namespace flexplore::serve
