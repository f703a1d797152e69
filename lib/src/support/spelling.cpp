#include "support/spelling.hpp"

#include <algorithm>

namespace flexplore::detail {

void speak_as(FrontEnd /*front_end*/) {}

std::string option(std::string_view name, std::string_view value) {
  std::string flag = "--" + std::string(name);
  std::ranges::replace(flag, '_', '-');
  return value.empty() ? flag : flag + " " + std::string(value);
}

}  // namespace flexplore::detail
