#include "data/logs/source.hpp"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <fstream>
#include <optional>
#include <system_error>
#include <utility>

#include "data/logs/formats.hpp"
#include "data/logs/matlab.hpp"
#include "data/logs/npy.hpp"
#include "data/logs/npz.hpp"
#include "data/logs/table.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

std::string read_bytes(std::istream& stream, std::size_t count, const std::string& name) {
  std::string bytes(count, 0);
  stream.read(bytes.data(), static_cast<std::streamsize>(count));
  require(!stream.bad(), "{}: cannot read", name);
  bytes.resize(static_cast<std::size_t>(stream.gcount()));
  return bytes;
}

/// A file that is removed again, for the libraries that cannot read a stream.
class TemporaryCopy {
 public:
  TemporaryCopy() : path_(std::filesystem::temp_directory_path() / "flexplore-log-XXXXXX") {
    const int descriptor = mkstemp(path_.data());
    if (descriptor < 0) throw std::system_error(errno, std::generic_category(), path_);
    close(descriptor);
  }
  TemporaryCopy(const TemporaryCopy&) = delete;
  TemporaryCopy& operator=(const TemporaryCopy&) = delete;
  ~TemporaryCopy() { unlink(path_.c_str()); }

  [[nodiscard]] std::filesystem::path path() const { return path_; }

  /// With `bytes`, and then the rest of the stream.
  void fill(std::string bytes, std::istream& stream, const std::string& name) const {
    constexpr std::size_t kChunk = 1U << 16U;
    std::ofstream copy(path(), std::ios::binary);
    for (std::size_t size = 0; !bytes.empty(); bytes = read_bytes(stream, kChunk, name)) {
      size += bytes.size();
      require(size <= kArrayBytesLimit, "{}: a binary stream may have {} bytes; save it as a file",
              name, kArrayBytesLimit);
      copy << bytes;
    }
    require(copy.flush().good(), "{}: cannot copy the stream to {}; save it as a file", name,
            path_);
  }

 private:
  std::string path_;
};

std::vector<Array> list_arrays([[maybe_unused]] Format format, const std::filesystem::path& file,
                               const std::string& name) {
#if FLEXPLORE_HAS_MATIO
  if (format == Format::matlab) return list_matlab(file, name);
#endif
#if FLEXPLORE_HAS_LIBZIP
  if (format == Format::npz) return list_npz(file, name);
#endif
  const auto read = [file, name](std::size_t count) {
    std::ifstream stream(file, std::ios::binary);
    return read_bytes(stream, std::min<std::size_t>(count, std::filesystem::file_size(file)), name);
  };
  return list_npy(read, "", name);
}

}  // namespace

void read_source(std::istream& stream, const std::filesystem::path& file,
                 const ColumnFinder& columns, Sheet& sheet, Intake& intake) {
  std::string start = read_bytes(stream, kSignatureBytes, sheet.name);
  const Format format = recognize(start, sheet.name);
  if (format == Format::text) {
    Lines lines(stream, sheet.name, std::move(start));
    return Table(lines, columns, intake).read();
  }
  std::optional<TemporaryCopy> copy;
  if (file.empty()) copy.emplace().fill(std::move(start), stream, sheet.name);
  sheet.place = "row";
  read_arrays(list_arrays(format, copy ? copy->path() : file, sheet.name), sheet.name, columns,
              sheet.states, intake);
}

void read_source(const HeldArrays& held, const ColumnFinder& columns, Sheet& sheet,
                 Intake& intake) {
  std::vector<Array> arrays;
  for (const auto& entry : held) {
    const auto read = [&entry](std::size_t count) { return entry.second.substr(0, count); };
    for (Array& array : list_npy(read, entry.first, sheet.name)) arrays.push_back(std::move(array));
  }
  sheet.place = "row";
  read_arrays(std::move(arrays), sheet.name, columns, sheet.states, intake);
}

}  // namespace flexplore::detail
