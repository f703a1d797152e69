// Stands in for malloc, or uses the sanitizer's hook where that owns malloc.

#include "support/allocations.hpp"

#include <cerrno>
#include <cstdlib>

namespace {
thread_local long counted = 0;
}

#ifdef __has_feature
#if __has_feature(address_sanitizer)
#define UNDER_SANITIZER
#endif
#endif

// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" {
#if defined(UNDER_SANITIZER) || defined(__SANITIZE_ADDRESS__)
void __sanitizer_malloc_hook(const volatile void* /*address*/, std::size_t /*size*/) { ++counted; }
#else
void* __libc_malloc(std::size_t size);
void* __libc_calloc(std::size_t count, std::size_t size);
void* __libc_realloc(void* address, std::size_t size);
void* __libc_memalign(std::size_t alignment, std::size_t size);

void* malloc(std::size_t size) { return ++counted, __libc_malloc(size); }
void* calloc(std::size_t count, std::size_t size) { return ++counted, __libc_calloc(count, size); }
void* realloc(void* address, std::size_t size) { return ++counted, __libc_realloc(address, size); }
void* aligned_alloc(std::size_t alignment, std::size_t size) {
  return ++counted, __libc_memalign(alignment, size);
}
int posix_memalign(void** address, std::size_t alignment, std::size_t size) {
  *address = aligned_alloc(alignment, size);
  return *address == nullptr ? ENOMEM : 0;
}
#endif
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming,readability-inconsistent-declaration-parameter-name)

long test::allocations() { return counted; }
