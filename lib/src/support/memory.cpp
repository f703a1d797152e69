#include "support/memory.hpp"

#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>

#include "support/require.hpp"

namespace flexplore::detail {

void require_memory(std::string_view what, double bytes) {
  if (bytes < 1e7) return;
  double limit =
      static_cast<double>(sysconf(_SC_PHYS_PAGES)) * static_cast<double>(sysconf(_SC_PAGESIZE));
  for (const auto resource : {RLIMIT_AS, RLIMIT_DATA}) {
    rlimit process{};
    if (getrlimit(resource, &process) == 0 && process.rlim_cur != RLIM_INFINITY) {
      limit = std::min(limit, static_cast<double>(process.rlim_cur));
    }
  }
  if (double container = 0; std::ifstream("/sys/fs/cgroup/memory.max") >> container) {
    limit = std::min(limit, container);
  }
  require(bytes <= 0.8 * limit, "{} needs {:.1f} GB of memory, and this process can have {:.1f} GB",
          what, bytes / 1e9, limit / 1e9);
}

}  // namespace flexplore::detail
