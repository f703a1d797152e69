#include "data/logs/npz.hpp"

#include "data/logs/formats.hpp"

#if FLEXPLORE_HAS_LIBZIP

#include <algorithm>
#include <iterator>

#include "archives/zip.hpp"
#include "data/logs/cells.hpp"
#include "data/logs/npy.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

std::vector<Array> list_npz(const std::filesystem::path& file, const std::string& name) {
  const Zip archive = Zip::from_file(file, name + ": this NumPy archive");
  const std::vector<std::string> members = archive.names();
  std::vector<Array> arrays;
  for (std::size_t index = 0; index < members.size(); ++index) {
    const std::string& member = members[index];
    if (!member.ends_with(".npy")) continue;
    const auto read = [archive, index](std::size_t bytes) { return archive.read(index, bytes); };
    std::ranges::move(list_npy(read, member.substr(0, member.size() - 4), name),
                      std::back_inserter(arrays));
    require(arrays.size() <= kColumnLimit, "{}: more than {} arrays", name, kColumnLimit);
  }
  return arrays;
}

}  // namespace flexplore::detail

#endif
