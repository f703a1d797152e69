#pragma once

// Reads a log from the named arrays of a binary file.

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "data/logs/columns.hpp"
#include "data/logs/intake.hpp"

namespace flexplore::detail {

/// How one number is stored.
struct Element {
  char kind = 'f';  ///< as in NumPy: f, i or u, or M for ticks of a date or a duration
  std::size_t size = 8;
  bool swapped = false;  ///< its bytes are in the other order than this machine's
  long double tick = 1;  ///< in seconds
};

/// A vector or a matrix, whose numbers are loaded only if they are asked for.
struct Array {
  std::string name;       ///< with the names around it, as in data.t; empty in a .npy file
  std::string problem{};  ///< why it cannot be a log's column, if so
  std::size_t rows = 0;
  std::size_t columns = 0;
  Element element{};
  std::size_t row_stride = 0;  ///< in bytes
  std::size_t column_stride = 0;
  /// The first number. Throws BadInput unless all the others are behind it.
  std::function<std::shared_ptr<const char>()> load{};
};

/// The most bytes that one variable may take when it is unpacked.
constexpr std::size_t kArrayBytesLimit = std::size_t{4} << 30U;

/// Hands the rows of the columns that were asked for to the intake. The first `states` of them are
/// states. Time runs along the longer side of a matrix.
void read_arrays(std::vector<Array> arrays, const std::string& name, const ColumnFinder& finder,
                 std::size_t states, Intake& intake);

}  // namespace flexplore::detail
