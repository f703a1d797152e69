#include "cli/program.hpp"

#include <ATen/Parallel.h>
#include <dlfcn.h>

#include <cerrno>
#include <cstdio>
#include <system_error>

#include "flexplore/types.hpp"
#include "support/spelling.hpp"

namespace flexplore::cli {
namespace {

void use_one_thread() {
  at::set_num_threads(1);
  if (void* const symbol = dlsym(RTLD_DEFAULT, "openblas_set_num_threads")) {
    reinterpret_cast<void (*)(int)>(symbol)(1);
  }
}

int fail(const std::exception& error, int status) {
  (void)std::fprintf(stderr, "flexplore: %s\n", error.what());
  return status;
}

}  // namespace

int run_program(const std::function<void()>& body) {
  try {
    detail::speak_as(detail::FrontEnd::command);
    use_one_thread();
    body();
    if (std::fflush(stdout) != 0) {
      throw std::system_error(errno, std::generic_category(), "cannot write to standard output");
    }
    return 0;
  } catch (const BadInput& error) {
    return fail(error, 2);
  } catch (const std::exception& error) {
    return fail(error, 1);
  }
}

}  // namespace flexplore::cli
