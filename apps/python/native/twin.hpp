#pragma once

#include "flexplore/model.hpp"
#include "python/native/calls.hpp"

namespace flexplore::python {

/// The model of a flexplore._twin.Twin. It needs the GIL, and takes it by itself from then on.
Model model_of_twin(nb::object twin, const ModelOptions& options);

/// The class Sink, to which a twin reports its operators.
void bind_sink(nb::module_& module);

}  // namespace flexplore::python
