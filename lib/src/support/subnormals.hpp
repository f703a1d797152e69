#pragma once

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace flexplore::detail {

/// Treats subnormal numbers as zero on this thread, until the end of the scope. A simulated plant
/// that comes to rest decays into them, and x86 processors are a hundred times slower there.
class NoSubnormals {
 public:
  NoSubnormals(const NoSubnormals&) = delete;
  NoSubnormals& operator=(const NoSubnormals&) = delete;
#ifdef __SSE2__
  NoSubnormals() { _mm_setcsr(before_ | kFlushResultsAndOperands); }
  ~NoSubnormals() { _mm_setcsr(before_); }

 private:
  static constexpr unsigned kFlushResultsAndOperands = 0x8040;
  unsigned before_ = _mm_getcsr();
#else
  NoSubnormals() = default;
#endif
};

}  // namespace flexplore::detail
