#pragma once

#include <deque>
#include <functional>

#include "design/task.hpp"

namespace flexplore::detail {

/// A task for each core, each with a model of its own. A model that is not compiled has only
/// itself.
class Crew {
 public:
  /// The task must outlive it. Later changes to it are not seen.
  explicit Crew(DesignTask& task);

  [[nodiscard]] int size() const { return std::max(static_cast<int>(copies_.size()), 1); }
  [[nodiscard]] DesignTask& task_of(int worker) {
    return copies_.empty() ? task_ : copies_[worker];
  }
  /// As in_parallel.
  void share(int count, const std::function<void(int, int)>& work);

 private:
  DesignTask& task_;
  std::deque<DesignTask> copies_;
};

}  // namespace flexplore::detail
