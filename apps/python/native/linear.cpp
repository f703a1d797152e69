// Linear views.

#include <nanobind/stl/complex.h>
#include <nanobind/stl/filesystem.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "cli/explorer_flags.hpp"
#include "flexplore/linearize.hpp"
#include "python/native/arguments.hpp"
#include "python/native/bindings.hpp"
#include "report/linear_report.hpp"

namespace flexplore::python {
namespace {

LinearSystem linearize_module(nb::handle job, const Uncertainty* uncertainty, bool observe) {
  ModelOptions sizes{.observe = observe};
  LinearizeOptions options{.uncertainty = uncertainty};
  const std::vector<cli::Flag> flags{{"--states", &sizes.states, {}, true},
                                     {"--inputs", &sizes.inputs, {}, true},
                                     {"--x", &options.x, {}},
                                     {"--u", &options.u, {}},
                                     {"--measured", &options.measured, {}}};
  assign_keywords(cli::with_role_flags(flags, sizes), job);
  const cli::Materials materials = materials_of(job);
  const LongCall call;
  return linearize(materials.open(sizes), options);
}

nb::tuple frequency_response_of(const LinearSystem& system,
                                const std::vector<double>& frequencies) {
  const FrequencyResponse response = system.frequency_response(frequencies);
  return nb::make_tuple(response.values, bytes_of(response.magnitude_error),
                        bytes_of(response.phase_error));
}

std::string html_of(const LinearSystem& system, double period) {
  report::Report page("Linear view");
  report::add_linear_view(page, system, {}, period > 0 ? std::optional(period) : std::nullopt);
  return page.html();
}

}  // namespace

void bind_linear(nb::module_& module) {
  // NOLINTNEXTLINE(bugprone-unused-raii): it registers the type
  nb::class_<Uncertainty>(module, "Uncertainty");
  nb::class_<LinearSystem>(module, "LinearSystem")
      .def_ro("x", &LinearSystem::x)
      .def_ro("u", &LinearSystem::u)
      .def_ro("y", &LinearSystem::y)
      .def_ro("matrices", &LinearSystem::matrices)
      .def_ro("delay", &LinearSystem::delay)
      .def_ro("poles", &LinearSystem::poles)
      .def_ro("zeros", &LinearSystem::zeros)
      .def_ro("warnings", &LinearSystem::warnings)
      .def("frequency_response", frequency_response_of)
      .def("step_response", &LinearSystem::step_response)
      .def("save", &LinearSystem::save)
      .def("text", report::linear_text)
      .def("html", html_of);
  module.def("linearize", linearize_module, nb::arg(), nb::arg().none(), nb::arg());
}

}  // namespace flexplore::python
