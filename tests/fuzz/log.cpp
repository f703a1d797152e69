// Any bytes, with any options, give either BadInput or a log that is as log.hpp describes it.

#include "flexplore/log.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <functional>
#include <sstream>

#include "logs/array_files.hpp"

namespace {

bool is_sound(const flexplore::Log& log, bool keep_missing) {
  const std::size_t rows = log.times.size();
  if (rows == 0 || log.values.size() != 2 * rows) return false;
  if (!log.points().rightCols(keep_missing ? 1 : 2).allFinite()) return false;
  if (log.points().array().isInf().any()) return false;
  if (!std::ranges::all_of(log.times, [](double time) { return std::isfinite(time); }))
    return false;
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

/// Each bit of `choice` turns one option on.
void read(const std::string& bytes, unsigned choice) {
  const auto bit = [&](unsigned index) { return (choice >> index & 1U) != 0; };
  flexplore::LogColumns columns{"t", {"x"}, {"u"}};
  if (bit(0)) columns = {"0", {"1"}, {"2"}};
  flexplore::LogOptions options{.keep_missing = bit(1)};
  if (bit(2)) options.dt = 0.5;
  if (bit(3)) options.run = bit(0) ? "3" : "r";
  if (bit(4)) options.time_unit = "min";
  if (bit(5)) columns.time = bit(2) && !bit(4) ? "" : (bit(6) ? "sec+nanosec" : "sec");
  if (bit(7)) options.input_hold = flexplore::InputHold::linear;
  options.merge = bit(7) && bit(6) && !options.dt && options.run.empty();

  std::istringstream stream(bytes);
  try {
    if (!is_sound(flexplore::read_log(stream, "log", columns, options), bit(1))) std::abort();
  } catch (const flexplore::BadInput& error) {
    if (!std::string_view(error.what()).starts_with("log")) std::abort();
  }
}

}  // namespace

/// Writes the binary seeds into the folder that FLEXPLORE_SEEDS names.
extern "C" int LLVMFuzzerInitialize(int*, char***) {
  using namespace array_files;
  const char* folder = std::getenv("FLEXPLORE_SEEDS");
  if (folder == nullptr) return 0;
  const auto seed = [&](const char* name, const std::string& file, char choice) {
    std::ofstream(std::filesystem::path(folder) / name, std::ios::binary) << file << choice;
  };
  const std::string data = bytes<double>({0, 1, 2, 3, 4, 5, 6, 7, 8});
  const std::string column = npy("'<f8'", "(9,)", data);
  seed("npy", npy("'<f8'", "(3, 3)", data), 1);
  seed("records", npy("[('t', '<M8[ns]'), ('x', '>i4'), ('u', '<f4', (1,))]", "(4,)", data), 0);
  seed("npz", zip({{"t.npy", column}, {"x.npy", column}, {"u.npy", column}}), 0);
  const std::string field = mat_matrix("", 2, {1, 2});
  seed("mat", mat(mat_matrix("t", 1, {0, 1}) + mat_struct("s", {{"x", field}, {"u", field}})), 0);
  seed("packed", mat(mat_compressed(mat_matrix("z", 3, {0, 1, 2, 3, 4, 5, 6, 7, 8}))), 1);
  return 0;
}

/// The last byte chooses the options.
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  if (size > 0) read(std::string(data, data + size - 1), data[size - 1]);
  return 0;
}
