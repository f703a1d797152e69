#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include "compiled/graph.hpp"

namespace flexplore::detail {

/// Imitates a lower precision, to show how far rounding can move a result.
struct Rounding {
  double share = 0;      ///< each value changes by up to this share of itself
  double underflow = 0;  ///< and an exponential also by this much
  unsigned seed = 0;
};

/// A graph without its dead nodes, as a flat program over numbered slots. A tape is constant: the
/// memory that it runs on belongs to the caller.
struct Tape {
  struct Instruction {
    Op op;
    int out;
    int a, b;  ///< slots; for Parameter and Dense, a is the parameter or the layer
    double p, q;
    /// In a reverse sweep, the slots with the adjoints of a and b so far. The first instruction to
    /// reach one reads the blank slot, so that it need not be cleared.
    int old_a = 0, old_b = 0;
    int twin = -1;  ///< of a sine or a cosine: the slot with the other one, if there is one
  };

  /// The first `states` inputs get adjoints too.
  explicit Tape(const Graph& graph, int states = 0, const Rounding& rounding = {});

  [[nodiscard]] bool is_active(int slot) const { return slot >= first_active; }
  /// One more row in each plane, which is always zero.
  [[nodiscard]] int blank() const { return slots; }

  std::vector<Instruction> program;
  std::vector<Instruction> active_program;  ///< the part that a reverse sweep needs, last first
  std::vector<Instruction> moving_program;  ///< the part whose tangents are needed, and not zero
  std::vector<Layer> layers;                ///< with slots in place of nodes
  std::vector<int> outputs;
  std::vector<std::pair<int, int>> inputs;        ///< (slot, index in z)
  std::vector<std::pair<int, double>> constants;  ///< (slot, value)
  std::vector<std::pair<int, int>> cleared;  ///< the ranges of adjoints that must start at zero
  int parameters = 0;
  int slots = 0;
  int first_active = 0;  ///< slots from here on depend on theta or those inputs, and have adjoints
  int widest_layer = 0;

 private:
  void pair_twins();
  void plan_adjoints();
};

/// The memory of a sweep. A slot is a row of `stride` doubles in each plane, with one lane for each
/// point, output or direction in flight.
struct Lanes {
  double* value;
  double* tangent;    ///< d value along the lane's direction in z
  double* adjoint;    ///< d output / d value
  double* curvature;  ///< d adjoint along the lane's direction
  std::size_t stride;
  std::size_t count;      ///< lanes in use; the rest, up to a multiple of kLaneBlock, are padding
  const double* weights;  ///< theta, then the fixed weights
  double* scratch;        ///< 2 * widest_layer doubles
};

/// Lanes come in multiples of the widest vector, and planes are aligned to it.
constexpr std::size_t kLaneBlock = 8;

/// Where a reverse sweep adds each lane's gradient in theta: the first `count` columns.
struct Columns {
  double* data = nullptr;
  std::ptrdiff_t stride = 0;
  std::size_t count = 0;
};

/// An elementwise instruction on `count` numbers in a row. Its slots are aligned offsets.
struct BlockCall {
  Tape::Instruction instruction;
  std::size_t count;
  bool is_scalar;  ///< the numbers belong to one point
};
using BlockFunction = void (*)(const BlockCall* call, double* memory);
/// The interpreter's code for such a call, which machine code makes for all but simple operators.
BlockFunction block_function(Op op);

void sweep_values(const Tape& tape, const Lanes& lanes);
void sweep_tangents(const Tape& tape, const Lanes& lanes);
/// Adds the gradient, summed over the lanes.
void sweep_gradient(const Tape& tape, const Lanes& lanes, double* gradient);
void sweep_features(const Tape& tape, const Lanes& lanes, const Columns& features);
/// Forward over reverse: the features and their derivatives along the tangents.
void sweep_feature_slopes(const Tape& tape, const Lanes& lanes, const Columns& features,
                          const Columns& slopes);

}  // namespace flexplore::detail
