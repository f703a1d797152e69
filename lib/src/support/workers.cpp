#include "support/workers.hpp"

#include <algorithm>
#include <atomic>
#include <exception>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sched.h>
#endif

namespace flexplore::detail {
namespace {

thread_local bool is_in_task = false;

}  // namespace

int worker_count() {
  if (is_in_task) return 1;
#ifdef __linux__
  if (cpu_set_t allowed; sched_getaffinity(0, sizeof allowed, &allowed) == 0)
    return CPU_COUNT(&allowed);
#endif
  return static_cast<int>(std::max(std::thread::hardware_concurrency(), 1U));
}

void in_parallel(int count, int workers, const std::function<void(int, int)>& task) {
  std::atomic<int> next = 0;
  std::vector<std::exception_ptr> thrown(count);
  const auto work = [&](int worker) {
    const bool outer = std::exchange(is_in_task, true);
    for (int index = next++; index < count; index = next++) {
      try {
        task(index, worker);
      } catch (...) {
        thrown[index] = std::current_exception();
        next = count;
      }
    }
    is_in_task = outer;
  };
  // A new thread takes its way of rounding from this one.
  std::vector<std::thread> threads;
  threads.reserve(workers);
  try {
    for (int worker = 1; worker < std::min(workers, count); ++worker)
      threads.emplace_back(work, worker);
  } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch): fewer threads do it all
  }
  work(0);
  for (std::thread& thread : threads) thread.join();
  for (const std::exception_ptr& error : thrown) {
    if (error) std::rethrow_exception(error);
  }
}

}  // namespace flexplore::detail
