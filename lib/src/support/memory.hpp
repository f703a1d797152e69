#pragma once

#include <string_view>

namespace flexplore::detail {

/// Throws BadInput if `bytes` exceed the machine's memory, the process's limit or its container's.
void require_memory(std::string_view what, double bytes);

}  // namespace flexplore::detail
