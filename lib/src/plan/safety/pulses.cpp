#include "plan/safety/pulses.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "flexplore/generator.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kWidestPart = 256;
constexpr double kFirstDose = 1.0 / 512;
/// A dose may be from half of the last to this many times.
constexpr double kMostGrowth = 2.5;
/// Parts of one step show little of a slow plant, so they end at this dose.
constexpr double kNarrowestDose = 0.01;

}  // namespace

Pulses::Pulses(int inputs)
    : dose_(kFirstDose), heights_(Vector::Zero(inputs)), answers_(heights_) {}

double Pulses::share() const { return std::min(dose_ / (width_ * width_), 1.0); }

void Pulses::begin(const Drive& drive, double answer, Generator& generator) {
  // Under the rate limit, half a sine of this width can be so high.
  const auto highest = [&](Eigen::Index j) {
    return std::min(drive.amplitude[j],
                    drive.rate[j] / (2 * std::sin(std::numbers::pi / (2 * width_))));
  };
  const auto fits = [&] {
    for (Eigen::Index j = 0; j < heights_.size(); ++j) {
      if (dose_ * drive.amplitude[j] < highest(j) * width_ * width_) return true;
    }
    return false;
  };
  answers_[pattern_] = answer / dose_;
  pattern_ = (pattern_ + 1) % static_cast<int>(answers_.size());
  const double growth = std::clamp(1 / (dose_ * answers_.maxCoeff() + 1e-9), 0.5, kMostGrowth);
  dose_ = std::clamp(growth * dose_, 1e-9, 1.0 * kWidestPart * kWidestPart);
  if (width_ == 1 && dose_ > kNarrowestDose) width_ = 2;
  while (width_ < kWidestPart && !fits()) ++width_;
  const double sign = generator.below(2) == 0 ? -1 : 1;
  for (Eigen::Index j = 0; j < heights_.size(); ++j) {
    const double height = std::min(share() * drive.amplitude[j], highest(j));
    heights_[j] = height * generator.uniform(0.7, 1) * (j > 0 && j == pattern_ ? -sign : sign);
  }
}

void Pulses::play(VectorOut input) {
  const int part = step_ / width_;
  const double bump = std::sin(std::numbers::pi * (step_ % width_ + 0.5) / width_);
  input = (part == 0 || part == 3 ? bump : -bump) * heights_;
  step_ = (step_ + 1) % (4 * width_);
}

void Pulses::serialize(Archive& archive) {
  archive.number(dose_);
  require(dose_ > 0, "a pulse in the checkpoint has no size");
  archive.integer(width_, 1, kWidestPart);
  archive.integer(step_, 0, 4 * width_ - 1);
  archive.integer(pattern_, 0, static_cast<int>(heights_.size()) - 1);
  archive.numbers(heights_);
  archive.numbers(answers_);
}

}  // namespace flexplore::detail
