#pragma once

#include <functional>

namespace flexplore::detail {

/// The cores that this process may use, or one within a task of in_parallel.
int worker_count();

/// Calls task(index, worker) for each index below `count`, on up to `workers` threads. Worker 0 is
/// the caller's. Which worker gets an index is left to chance, so a task's result must not depend
/// on that. When all have ended, it throws what the task with the lowest index has thrown.
void in_parallel(int count, int workers, const std::function<void(int, int)>& task);

}  // namespace flexplore::detail
