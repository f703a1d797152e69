#include "sweep/sweep.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <exception>
#include <mutex>
#include <thread>
#include <utility>

#include "cli/notes.hpp"
#include "report/report.hpp"
#include "support/require.hpp"
#include "sweep/cluster.hpp"
#include "sweep/journal.hpp"

namespace flexplore::sweep {
namespace {

/// An outcome with its trial's index appended, as it travels between threads and ranks.
using Message = std::vector<double>;

/// Threads that work through some of the trials. Destruction waits only for the running ones.
class Workers {
 public:
  Workers(const std::vector<Trial>& trials, std::vector<std::size_t> share, int threads)
      : trials_(trials), share_(std::move(share)) {
    for (int i = 0; i < threads && std::cmp_less(i, share_.size()); ++i) {
      threads_.emplace_back([this](const std::stop_token& stop) { work(stop); });
    }
  }
  ~Workers() {
    for (std::jthread& thread : threads_) thread.request_stop();
  }

  /// What has finished since the last call, after a short wait. Rethrows a trial's exception.
  std::vector<Message> collect() {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, std::chrono::milliseconds(20),
                      [&] { return failure_ || !finished_.empty(); });
    if (failure_ && finished_.empty()) std::rethrow_exception(failure_);
    return std::exchange(finished_, {});
  }

 private:
  void work(const std::stop_token& stop) {
    std::unique_lock lock(mutex_);
    while (next_ < share_.size() && !failure_ && !stop.stop_requested()) {
      const std::size_t index = share_[next_++];
      lock.unlock();
      try {
        Message message = trials_[index].run();
        message.push_back(static_cast<double>(index));
        lock.lock();
        finished_.push_back(std::move(message));
      } catch (...) {
        if (!lock.owns_lock()) lock.lock();
        if (!failure_) failure_ = std::current_exception();
      }
      changed_.notify_one();
    }
  }

  const std::vector<Trial>& trials_;
  std::vector<std::size_t> share_;
  std::size_t next_ = 0;
  std::vector<Message> finished_;
  std::exception_ptr failure_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<std::jthread> threads_;  // last, so that they end before the rest
};

/// One line on standard error, if that is a terminal. It is erased at the end.
class ProgressBar {
 public:
  explicit ProgressBar(std::size_t total) : total_(total) { show(0); }
  ~ProgressBar() {
    if (visible_) (void)std::fputs("\r\033[K", stderr);
  }

  void show(std::size_t done) const {
    constexpr std::size_t kWidth = 30;
    if (!visible_ || total_ == 0) return;
    fmt::print(stderr, "\r[{:<{}}] {}/{} trials", std::string(kWidth * done / total_, '#'), kWidth,
               done, total_);
    if (done == 0) return;
    const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - start_;
    fmt::print(stderr, ", {:.0f} s left\033[K",
               spent.count() * static_cast<double>(total_ - done) / static_cast<double>(done));
  }

 private:
  std::size_t total_;
  bool visible_ = isatty(STDERR_FILENO) != 0;
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

/// Neighbouring trials cost about the same, so dealing them in turn balances the ranks.
std::vector<std::size_t> own_share(const std::vector<double>& pending) {
  std::vector<std::size_t> share;
  for (std::size_t i = cluster::rank(); i < pending.size(); i += cluster::size()) {
    share.push_back(static_cast<std::size_t>(pending[i]));
  }
  return share;
}

/// Throws BadInput unless all ranks were asked for the same trials.
void require_agreement(const std::vector<Trial>& trials) {
  std::string keys;
  for (const Trial& trial : trials) keys += trial.key + '\n';
  const std::string hash = digest(keys);
  std::vector<double> leaders(hash.begin(), hash.end());
  cluster::broadcast(leaders);
  detail::require(std::ranges::equal(leaders, hash),
                  "rank {} has other settings or files than rank 0", cluster::rank());
}

void follow(const std::vector<Trial>& trials, int threads) {
  std::vector<double> pending;
  cluster::broadcast(pending);
  const std::vector<std::size_t> share = own_share(pending);
  Workers workers(trials, share, threads);
  for (std::size_t sent = 0; sent < share.size();) {
    for (const Message& message : workers.collect()) {
      cluster::send(message);
      ++sent;
    }
  }
}

std::vector<Outcome> lead(const std::vector<Trial>& trials, int threads,
                          const std::filesystem::path& out) {
  std::optional<Journal> journal;
  if (!out.empty()) {
    report::prepare_folder(out);
    journal.emplace(out / "trials.txt");
  }
  std::vector<Outcome> outcomes(trials.size());
  std::vector<double> pending;
  for (std::size_t i = 0; i < trials.size(); ++i) {
    if (auto kept = journal ? journal->find(trials[i].key) : std::nullopt) {
      outcomes[i] = std::move(*kept);
    } else {
      pending.push_back(static_cast<double>(i));
    }
  }
  if (pending.size() < trials.size()) {
    cli::note(fmt::format("resuming with {} of {} trials already done",
                          trials.size() - pending.size(), trials.size()));
  }
  cluster::broadcast(pending);

  Workers workers(trials, own_share(pending), threads);
  const ProgressBar progress(pending.size());
  for (std::size_t done = 0; done < pending.size();) {
    std::vector<Message> messages = workers.collect();
    while (auto message = cluster::receive()) messages.push_back(std::move(*message));
    for (Message& message : messages) {
      const auto index = static_cast<std::size_t>(message.back());
      message.pop_back();
      if (journal) journal->keep(trials[index].key, message);
      outcomes[index] = std::move(message);
      progress.show(++done);
    }
  }
  return outcomes;
}

}  // namespace

void join_ranks() { cluster::size(); }

bool is_leader() { return cluster::rank() == 0; }

std::optional<std::vector<Outcome>> run_trials(const std::vector<Trial>& trials,
                                               const SweepFlags& flags) {
  const int threads = flags.threads > 0 ? flags.threads : cluster::cores();
  require_agreement(trials);
  std::optional<std::vector<Outcome>> outcomes;
  if (is_leader()) {
    outcomes = lead(trials, threads, flags.out);
  } else {
    follow(trials, threads);
  }
  cluster::finish();
  return outcomes;
}

}  // namespace flexplore::sweep
