#pragma once

#include "flexplore/model.hpp"

namespace flexplore::speed {

/// A planar arm with two links, whose mass matrix goes to linalg_solve or is inverted by hand.
Model two_links(bool solves);

/// A SerialChain whose joints roll and bend in turn. It learns all twelve numbers of each link.
Model serial_arm(int joints, Engine engine);

}  // namespace flexplore::speed
