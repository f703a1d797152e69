#pragma once

// Include this before any Highway header. Kernels are built for AVX-512, AVX2 and a portable
// fallback (and for NEON on ARM), and the best one is chosen at run time.
#define HWY_DISABLED_TARGETS \
  (HWY_SSSE3 | HWY_SSE4 | HWY_AVX3_DL | HWY_SVE | HWY_SVE2 | HWY_SVE_256 | HWY_SVE2_128 | HWY_RVV)
