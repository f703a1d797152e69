#pragma once

#include "compiled/rules/call.hpp"
#include "compiled/shadow.hpp"

namespace flexplore::detail {

/// Turns the operators of a forward pass at one point into a Graph. An operator that PyTorch
/// composes from others needs no rule: its parts are recorded.
class Recorder final : public OperatorSink {
 public:
  explicit Recorder(Graph& graph) : shadow(graph), graph_(graph) {}

  bool enter(const OperatorCall& call) override;
  void leave(const Handles& results) override;
  void lose(const std::string& cause) override;
  [[nodiscard]] bool listens() const override { return !lost_; }

  Shadow shadow;
  std::string obstacle;  ///< why the graph cannot be run
  bool branches = false;
  bool uses_float = false;
  bool hides_matrices = false;  ///< an unknown operator reads a learned matrix

 private:
  /// The operator that is being taken as a whole.
  struct Pending {
    enum class Result : std::uint8_t { view, constant, computed, opaque };
    Result result = Result::view;
    std::string name{};
    Handles varying{};
    const rules::Rule* rule = nullptr;
    decltype(rules::Call::arguments) arguments{};
  };

  void note(const std::string& cause);
  int stand_in(const Handles& tensors);
  bool compute(Pending& done, const Handles& results);

  Graph& graph_;
  Pending pending_;
  bool lost_ = false;  ///< even the sparsity is unknown
};

}  // namespace flexplore::detail
