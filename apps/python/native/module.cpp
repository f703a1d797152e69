#include "python/native/bindings.hpp"
#include "python/native/twin.hpp"

NB_MODULE(_native, module) {
  using namespace flexplore::python;
  // An explorer that is still open when Python ends is no leak worth a warning.
  nb::set_leak_warnings(false);
  module.attr("version") = FLEXPLORE_VERSION;
  connect_messages();
  bind_sink(module);
  bind_run(module);
  bind_robot(module);
  bind_linear(module);
  bind_jobs(module);
  bind_controller(module);
}
