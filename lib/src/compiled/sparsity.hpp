#pragma once

#include <vector>

namespace flexplore::detail {

/// Which outputs depend on which parameters. Blocks share neither parameters nor outputs, and an
/// output without parameters is in no block. An ordinary network is one block.
///
/// Column c of a point's features holds, for each block, the gradient of the block's c-th output.
struct Sparsity {
  struct Block {
    std::vector<int> parameters;
    std::vector<int> outputs;
    /// An earlier block whose gradients always equal this one's, as in a matrix model, or -1.
    int same_as = -1;
  };
  std::vector<Block> blocks;
  int width = 0;  ///< r, the most outputs that any block has
};

/// Every output depends on every parameter.
Sparsity full_sparsity(int outputs, int parameters);

}  // namespace flexplore::detail
