#include "design/crew.hpp"

#include "model/state.hpp"
#include "support/workers.hpp"

namespace flexplore::detail {

Crew::Crew(DesignTask& task) : task_(task) {
  // No part of a design has more pieces than this, and each copy takes memory.
  constexpr int kMostWorkers = 16;
  if (task.model.engine() != Engine::compiled) return;
  for (int worker = std::min(worker_count(), kMostWorkers); worker > 0; --worker) {
    DesignTask& copy = copies_.emplace_back(task);
    copy.model = twin_of(task.model);
    copy.dynamics = {copy.model, task.dynamics.integrator(), task.options.dt};
    copy.sensors = {copy.model, task.sensors.measured(), task.options.angles};
  }
}

void Crew::share(int count, const std::function<void(int, int)>& work) {
  in_parallel(count, size(), work);
  state_of(task_.model).current();  // Its back end may want to stop a long call.
}

}  // namespace flexplore::detail
