#pragma once

#include <memory>
#include <vector>

#include "compiled/tape.hpp"
#include "support/aligned.hpp"

namespace flexplore::detail::machine {

/// A graph of scalars as machine code, for one point or for a vector of them. It is constant: the
/// memory that it runs on belongs to the caller. That has a row of `lanes` numbers for each
/// parameter, and from the given rows on for each input and each output.
struct Kernel {
  static constexpr int kVectorLanes = 4;
  using Function = void (*)(double* memory);

  /// Null if the build or the processor has no such code, or the system forbids making any.
  static std::unique_ptr<Kernel> of(const Graph& graph, int lanes);
  /// False if `of` can give nothing, whatever the graph.
  static bool is_available();

  int first_input = 0, first_output = 0;
  Aligned first_memory;        ///< with the constants in it
  Function prepare = nullptr;  ///< to be called when theta has changed
  Function run = nullptr;
  std::vector<BlockCall> calls;
  std::shared_ptr<void> code;
};

}  // namespace flexplore::detail::machine
