#include <torch/torch.h>

#include "support/test.hpp"

// This passes only if doctest counts exactly seven failures. c10's macros would abort at the first.
TEST_CASE("a false check is reported as a failure, with LibTorch included" *
          doctest::expected_failures(7) * doctest::no_output()) {
  const int one = torch::ones({1}).item<int>();
  CHECK(one == 2);
  CHECK_EQ(one, 2);
  CHECK_NE(one, 1);
  CHECK_LT(one, 1);
  CHECK_LE(one, 0);
  CHECK_GT(one, 1);
  CHECK_GE(one, 2);
}
