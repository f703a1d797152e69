#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "compiled/tape.hpp"

namespace flexplore::detail::machine {

/// What a processor does in one instruction. A comparison sets all bits of a lane, or none.
// clang-format off
enum class Code : std::uint8_t {
  given,  ///< no instruction: the value is in memory beforehand, or a call puts it there
  add, subtract, multiply, divide, sqrt,
  min, max,  ///< the second operand if either is NaN
  both, either, unless,  ///< a & b, a | b, ~a & b
  below, up_to, equal, unequal,
  round, floor, trunc,
  plus, minus, from,  ///< a b + c, a b - c, c - a b
  keep,  ///< stores its operand in a place of its own
  call,  ///< has the interpreter apply an operator to a block of memory
};
// clang-format on

/// An instruction, and the value that it makes. Operands are indices of earlier ones.
struct Step {
  Code code = Code::given;
  std::array<int, 3> operands{-1, -1, -1};
  /// Where `given` finds its value and `keep` puts it, in rows. For `call`, its index.
  int place = -1;
};

/// A graph of scalars as straight-line code. Its memory is rows, each with a number for every lane:
/// theta, the inputs, the outputs, and then whatever else is needed.
struct Listing {
  Listing(const Graph& graph, int width);

  int lanes;
  int first_input, first_output, rows;
  std::vector<Step> steps;
  /// Indices of steps. The first part depends on theta alone, and runs only when that has changed.
  std::vector<int> preparation, body;
  std::vector<std::pair<int, double>> constants;  ///< (row, value)
  std::vector<BlockCall> calls;
};

}  // namespace flexplore::detail::machine
