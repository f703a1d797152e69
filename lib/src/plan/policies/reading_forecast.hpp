#pragma once

#include "estimate/kalman_filter.hpp"
#include "plan/policies/policies.hpp"

namespace flexplore::detail {

/// FLEX and look-ahead on the information of the readings. The belief must outlive them.
std::shared_ptr<Policy> make_reading_policy(const policy::Flex& options,
                                            const KalmanFilter::Belief& belief, const Plant& plant,
                                            const Parts& parts);
std::shared_ptr<Policy> make_reading_policy(const policy::Lookahead& options,
                                            const KalmanFilter::Belief& belief, const Plant& plant,
                                            const Parts& parts);

}  // namespace flexplore::detail
