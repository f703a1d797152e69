// The controller. Its cost is Python code, so it keeps the GIL, and that code lets other threads
// in.

#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "flexplore/control.hpp"
#include "python/native/arguments.hpp"
#include "python/native/bindings.hpp"
#include "support/require.hpp"

namespace flexplore::python {
namespace {

class PythonController {
 public:
  /// `cost` gives the residuals at the point (x, u) that it finds in the array `point`. Both must
  /// outlive the controller.
  PythonController(nb::handle job, nb::handle cost, nb::handle point) {
    ModelOptions sizes;
    ControlOptions o;
    std::string engine = "auto";
    const std::vector<cli::Flag> flags{{"--states", &sizes.states, {}, true},
                                       {"--inputs", &sizes.inputs, {}, true},
                                       {"--engine", &engine, {}},
                                       {"--dt", &o.dt, {}, true},
                                       {"--horizon", &o.horizon, {}},
                                       {"--input-min", &o.input_min, {}},
                                       {"--input-max", &o.input_max, {}},
                                       {"--reserve", &o.reserve, {}},
                                       {"--final-weight", &o.final_weight, {}},
                                       {"--iterations", &o.iterations, {}},
                                       {"--step-iterations", &o.step_iterations, {}},
                                       {"--tolerance", &o.tolerance, {}},
                                       {"--restarts", &o.restarts, {}},
                                       {"--seed", &o.seed, {}},
                                       {"--integrator", &o.integrator, {}},
                                       {"--delay", &o.delay, {}}};
    assign_keywords(cli::with_role_flags(flags, sizes), job);
    sizes.engine = cli::parse_engine(engine);
    model_ = std::make_unique<Model>(materials_of(job).open(sizes));
    cli::explain_engine(*model_);
    point_.resize(sizes.states + sizes.inputs);
    read_numbers(cost(), residuals_);
    const auto terms = static_cast<int>(residuals_.size());
    const auto residuals = [this, cost, point](VectorIn x, VectorIn u, VectorOut r) {
      point_ << x, u;
      write_numbers(point_, point);
      try {
        read_numbers(cost(), residuals_);
      } catch (nb::python_error& error) {
        throw Interrupted{std::move(error)};
      }
      detail::require_size("the result of residuals", residuals_.size(), r.size());
      r = residuals_;
    };
    controller_ = std::make_unique<Controller>(*model_, Cost{terms, residuals}, o);
  }

  void set_weights(nb::handle weights) {
    Vector theta;
    read_numbers(weights, theta);
    model_->set_parameters(theta);
  }

  void plan(nb::handle x) {
    guarded([&] { controller_->plan(state_in(x)); });
  }

  void step(nb::handle x, nb::handle u) {
    guarded([&] { write_numbers(controller_->step(state_in(x)), u); });
  }

  void reset() { controller_->reset(); }

  [[nodiscard]] nb::tuple last_plan() const {
    const Plan& last = controller_->last_plan();
    return nb::make_tuple(bytes_of(last.states), bytes_of(last.inputs), bytes_of(last.gains),
                          last.cost, last.iterations, last.converged);
  }

 private:
  static Vector state_in(nb::handle x) {
    Vector state;
    read_numbers(x, state);
    return state;
  }

  /// A plan that was cut short is no start for the next.
  void guarded(const std::function<void()>& call) {
    try {
      call();
    } catch (const Interrupted&) {
      controller_->reset();
      throw;
    }
  }

  std::unique_ptr<Model> model_;
  std::unique_ptr<Controller> controller_;
  Vector point_, residuals_;
};

}  // namespace

void bind_controller(nb::module_& module) {
  nb::class_<PythonController>(module, "Controller")
      .def(nb::init<nb::handle, nb::handle, nb::handle>())
      .def("set_weights", &PythonController::set_weights)
      .def("plan", &PythonController::plan, nb::arg().none())
      .def("step", &PythonController::step, nb::arg().none(), nb::arg())
      .def("reset", &PythonController::reset)
      .def("last_plan", &PythonController::last_plan);
}

}  // namespace flexplore::python
