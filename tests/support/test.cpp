#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
#include "support/test.hpp"

#include <cstdlib>

#include "flexplore/types.hpp"

namespace test {

std::string refusal(const std::function<void()>& call) {
  try {
    call();
  } catch (const flexplore::BadInput& error) {
    return error.what();
  }
  return "(nothing was thrown)";
}

Folder::Folder() {
  std::string pattern = std::filesystem::temp_directory_path() / "flexplore-XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) throw std::runtime_error("cannot create " + pattern);
  path_ = pattern;
}

Folder::~Folder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

}  // namespace test
