#pragma once

#include <string>
#include <vector>

namespace flexplore::cli {

/// A file on the command line. An empty path means that it was not given.
struct NamedFile {
  std::string option;  ///< as messages spell it
  std::string path;
};

/// The page in the folder that --out names, or nothing without one.
std::string report_file(const std::string& folder);

/// Whether the two paths lead to one file, which need not exist yet.
bool same_file(const std::string& first, const std::string& second);

/// Throws BadInput if an output is also an input or another output, under whatever name.
void require_separate(const std::vector<NamedFile>& outputs, std::vector<NamedFile> inputs);

}  // namespace flexplore::cli
