#include "flexplore/generator.hpp"

#include <cmath>
#include <numbers>

namespace flexplore {

Generator::Generator(std::uint64_t seed, std::uint64_t stream) : state_(seed) {
  state_ = bits() ^ stream;
  state_ = bits();
}

std::uint64_t Generator::bits() {
  std::uint64_t mixed = state_ += 0x9e3779b97f4a7c15U;
  mixed = (mixed ^ (mixed >> 30U)) * 0xbf58476d1ce4e5b9U;
  mixed = (mixed ^ (mixed >> 27U)) * 0x94d049bb133111ebU;
  return mixed ^ (mixed >> 31U);
}

double Generator::uniform(double low, double high) {
  return low + (high - low) * (static_cast<double>(bits() >> 11U) * 0x1p-53);
}

int Generator::below(int count) {
  return static_cast<int>(((bits() >> 32U) * static_cast<std::uint64_t>(count)) >> 32U);
}

double Generator::normal() {
  const double radius = std::sqrt(-2 * std::log(1 - uniform(0, 1)));
  return radius * std::cos(uniform(0, 2 * std::numbers::pi));
}

}  // namespace flexplore
