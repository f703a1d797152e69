// Any bytes give either BadInput or a log that is as log.hpp describes it.

#include "flexplore/log.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <functional>
#include <sstream>

namespace {

bool is_sound(const flexplore::Log& log) {
  const std::size_t rows = log.times.size();
  if (rows == 0 || log.values.size() != 2 * rows || !log.points().allFinite()) return false;
  if (std::ranges::adjacent_find(log.breaks, std::greater_equal()) != log.breaks.end())
    return false;
  if (!log.breaks.empty() && (log.breaks.front() == 0 || log.breaks.back() >= rows)) return false;
  for (std::size_t row = 1; row < rows; ++row) {
    const double step = log.times[row] - log.times[row - 1];
    const bool rises = step > 0 && std::isfinite(step);
    if (!rises && !std::ranges::binary_search(log.breaks, row)) return false;
  }
  return true;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  std::istringstream stream(std::string(data, data + size));
  try {
    if (!is_sound(flexplore::read_log(stream, "log", {"t", {"x"}, {"u"}}))) std::abort();
  } catch (const flexplore::BadInput& error) {
    if (!std::string_view(error.what()).starts_with("log")) std::abort();
  }
  return 0;
}
