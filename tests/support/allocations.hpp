#pragma once

namespace test {

/// How often this thread has taken memory from the heap.
long allocations();

}  // namespace test
