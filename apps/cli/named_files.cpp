#include "cli/named_files.hpp"

#include <filesystem>

#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore::cli {

namespace fs = std::filesystem;

std::string report_file(const std::string& folder) {
  return folder.empty() ? "" : (std::filesystem::path(folder) / "report.html").string();
}

bool same_file(const std::string& first, const std::string& second) {
  if (first.empty() || second.empty()) return false;
  std::error_code error;
  if (fs::equivalent(first, second, error)) return true;
  const auto resolve = [&](const std::string& file) {
    return fs::weakly_canonical(fs::absolute(detail::link_target(file)), error);
  };
  const fs::path resolved = resolve(first);
  return !error && resolved == resolve(second);
}

void require_separate(const std::vector<NamedFile>& outputs, std::vector<NamedFile> inputs) {
  for (const NamedFile& output : outputs) {
    for (const NamedFile& other : inputs) {
      detail::require(!same_file(output.path, other.path),
                      "{}: {} would overwrite the file of {}; name another", output.path,
                      output.option, other.option);
    }
    inputs.push_back(output);
  }
}

}  // namespace flexplore::cli
