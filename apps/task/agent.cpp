#include "task/agent.hpp"

#include "flexplore/explorer.hpp"

namespace flexplore::swingup {
namespace {

class ExplorerAgent final : public Agent {
 public:
  ExplorerAgent(const Task& task, const Model& model, const Options& options)
      : task_(task), explorer_(model, options) {}

  Vector step(VectorIn x, const std::optional<Transition>& latest) override {
    if (!latest) return explorer_.step(x);
    if (latest->at_stop) return explorer_.step(x, {.reset = true});
    if (latest->ends_episode) {
      return explorer_.step(x, {.applied = latest->u, .reset = true, .before_jump = latest->next});
    }
    return explorer_.step(x, {.applied = latest->u});
  }

  Pilot pilot() override { return task_.pilot(explorer_.model()); }

 private:
  const Task& task_;
  Explorer explorer_;
};

}  // namespace

std::unique_ptr<Agent> make_explorer_agent(const Task& task, const Model& model,
                                           const Options& options) {
  return std::make_unique<ExplorerAgent>(task, model, options);
}

}  // namespace flexplore::swingup
