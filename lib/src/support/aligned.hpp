#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace flexplore::detail {

/// Allocates on cache lines, which are also as wide as the widest vector.
template <class T>
struct CacheAligned {
  using value_type = T;
  static constexpr std::align_val_t kAlignment{64};

  CacheAligned() = default;
  template <class U>
  explicit CacheAligned(const CacheAligned<U>& /*other*/) {}

  T* allocate(std::size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), kAlignment));
  }
  void deallocate(T* data, std::size_t /*count*/) { ::operator delete(data, kAlignment); }
  bool operator==(const CacheAligned&) const = default;
};

using Aligned = std::vector<double, CacheAligned<double>>;

/// The next multiple of 8, the most doubles that a vector holds.
template <class Integer>
constexpr Integer padded(Integer count) {
  return (count + 7) / 8 * 8;
}

}  // namespace flexplore::detail
