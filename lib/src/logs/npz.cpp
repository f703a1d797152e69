#include "logs/npz.hpp"

#include "logs/formats.hpp"

#if FLEXPLORE_HAS_LIBZIP

#include <zip.h>

#include <algorithm>
#include <iterator>

#include "logs/cells.hpp"
#include "logs/npy.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

std::string read_member(zip_t* archive, zip_uint64_t index, std::size_t count,
                        const std::string& name) {
  const std::unique_ptr<zip_file_t, decltype(&zip_fclose)> member(
      zip_fopen_index(archive, index, 0), zip_fclose);
  if (!member) refuse("{}: cannot read the archive: {}", name, zip_strerror(archive));
  // Memory follows what is really there, not what a header claims. The checksum is compared when a
  // read reaches the member's end.
  constexpr std::size_t kChunk = 1U << 20U;
  std::string bytes;
  for (zip_int64_t got = 1; got > 0 && bytes.size() < count;) {
    const std::size_t kept = bytes.size();
    bytes.resize(kept + std::min(kChunk, count - kept));
    got = zip_fread(member.get(), bytes.data() + kept, bytes.size() - kept);
    if (got < 0) refuse("{}: the archive is damaged: {}", name, zip_file_strerror(member.get()));
    bytes.resize(kept + static_cast<std::size_t>(got));
  }
  return bytes;
}

}  // namespace

std::vector<Array> list_npz(const std::filesystem::path& file, const std::string& name) {
  zip_t* opened = zip_open(file.c_str(), ZIP_RDONLY, nullptr);
  require(opened != nullptr, "{}: this NumPy archive is damaged or cut off", name);
  const std::shared_ptr<zip_t> archive(opened, zip_discard);
  const auto count = static_cast<zip_uint64_t>(zip_get_num_entries(opened, 0));
  std::vector<Array> arrays;
  for (zip_uint64_t index = 0; index < count; ++index) {
    const char* member_name = zip_get_name(opened, index, 0);
    const std::string member = member_name != nullptr ? member_name : "";
    if (!member.ends_with(".npy")) continue;
    const auto read = [archive, index, name](std::size_t bytes) {
      return read_member(archive.get(), index, bytes, name);
    };
    std::ranges::move(list_npy(read, member.substr(0, member.size() - 4), name),
                      std::back_inserter(arrays));
    require(arrays.size() <= kColumnLimit, "{}: more than {} arrays", name, kColumnLimit);
  }
  return arrays;
}

}  // namespace flexplore::detail

#endif
