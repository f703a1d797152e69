#include "plan/safety/drive.hpp"

#include <cmath>

namespace flexplore::detail {

Drive::Drive(const InputLimits& limits)
    : resting(Vector::Zero(limits.rate().size())),
      first_nominal(resting),
      low(resting),
      high(resting),
      rate(limits.rate()),
      amplitude(resting),
      nominal(resting),
      sent(resting),
      lowest(resting),
      highest(resting) {}

void Drive::read(const InputLimits& limits, VectorIn last_sum) {
  limits.from_cube(low.setConstant(-1));
  limits.from_cube(high.setConstant(1));
  low = (low - resting).cwiseMin(0);
  high = (high - resting).cwiseMax(0);
  amplitude = high.cwiseMax(-low);
  limits.clip(lowest.setConstant(-HUGE_VAL));
  limits.clip(highest.setConstant(HUGE_VAL));
  sent = last_sum;
  for (Vector* sum : {&sent, &lowest, &highest}) *sum -= resting + first_nominal;
}

void Drive::cut_to(double share) {
  low = low.cwiseMax(-share * amplitude);
  high = high.cwiseMin(share * amplitude);
}

double Drive::share_of(VectorIn input) const {
  return (input.array().abs() / amplitude.array().max(1e-100)).maxCoeff();
}

}  // namespace flexplore::detail
