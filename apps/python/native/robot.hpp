#pragma once

#include <memory>

#include "python/native/calls.hpp"
#include "support/backend.hpp"

namespace flexplore::python {

/// What a flexplore._native.Robot holds. Null for None.
std::shared_ptr<const detail::Robot> robot_in(nb::handle handle);

}  // namespace flexplore::python
