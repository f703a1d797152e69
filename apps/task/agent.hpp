#pragma once

#include <memory>
#include <optional>

#include "flexplore/options.hpp"
#include "task/task.hpp"

namespace flexplore::swingup {

struct Transition {
  Vector x, u, next;
  /// The cart was at an end stop. No model describes that, so none learns from it.
  bool at_stop = false;
  bool ends_episode = false;  ///< the plant goes on from its start, not from `next`
};

/// A way to explore the plant, and to swing it up with what was learned.
class Agent {
 public:
  virtual ~Agent() = default;

  /// Learns from the latest transition, if there is one yet, and chooses the input for x.
  virtual Vector step(VectorIn x, const std::optional<Transition>& latest) = 0;
  /// A pilot that uses all that was learned. It is valid until the next step, and changes nothing
  /// about how the exploration goes on.
  virtual Pilot pilot() = 0;
};

/// The library's explorer. The task must outlive the agent, as it must for every agent.
std::unique_ptr<Agent> make_explorer_agent(const Task& task, const Model& model,
                                           const Options& options);

}  // namespace flexplore::swingup
