#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// What may make a column jump within one run.
enum class ColumnRole : std::uint8_t {
  position,  ///< nothing
  speed,     ///< an impact
  state,     ///< a step of the input in an earlier row, if the state is fast
  output,    ///< the same, or a step in its own row
};

struct JumpWitness {
  int column;
  ColumnRole role;
  bool wraps;
};

/// The rows at which the state leaps as no machine does, and one warning for all. Where a position
/// is measured, that must jump. Otherwise most columns must jump together.
std::vector<std::size_t> find_jumps(const Log& log, const std::vector<JumpWitness>& witnesses,
                                    std::vector<std::string>& warnings);

}  // namespace flexplore::detail
