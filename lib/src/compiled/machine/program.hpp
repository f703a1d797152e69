#pragma once

#include <array>
#include <optional>

#include "compiled/derivatives.hpp"
#include "compiled/jacobian.hpp"
#include "compiled/machine/kernel.hpp"

namespace flexplore::detail::machine {

/// A function and its Jacobian as machine code.
struct Program {
  /// The graph in scalars, if machine code may be had for it and is likely to pay.
  static std::optional<Graph> suited(const Graph& graph);
  /// For such a graph, with slopes in theta and the first `variables` inputs. It may be null.
  static std::unique_ptr<Program> of(const Graph& graph, int variables);

  /// It reads theta again whenever `revision` has changed. All three must outlive it.
  [[nodiscard]] std::unique_ptr<Linearizer> make_linearizer(const double* theta,
                                                            const std::uint64_t& revision) const;

  /// For one point, and for a vector of them.
  using Kernels = std::array<std::unique_ptr<Kernel>, 2>;
  Kernels values, slopes;
  std::vector<JacobianGraph::Entry> entries;
};

}  // namespace flexplore::detail::machine
