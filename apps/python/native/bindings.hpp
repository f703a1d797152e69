#pragma once

// Each adds a part of flexplore._native, which flexplore/_native.pyi describes.

#include "python/native/calls.hpp"

namespace flexplore::python {

void bind_run(nb::module_& module);
void bind_robot(nb::module_& module);
void bind_jobs(nb::module_& module);
void bind_linear(nb::module_& module);
void bind_controller(nb::module_& module);

}  // namespace flexplore::python
