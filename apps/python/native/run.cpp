// The explorer. flexplore.Explorer lets one thread in at a time.

#include "serve/run.hpp"

#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cmath>
#include <future>

#include "python/native/arguments.hpp"
#include "python/native/bindings.hpp"
#include "support/names.hpp"
#include "support/require.hpp"
#include "support/timing_note.hpp"

namespace flexplore::python {
namespace {

/// A quicker step keeps the GIL: to get it back from a busy thread would take 5 ms.
constexpr std::chrono::microseconds kLongStep{500};

/// Plays what a Python function has asked for. That runs before the step, so whatever it raises
/// finds the explorer whole.
struct WantedInput final : Policy {
  void choose(const Context& /*context*/, VectorIn /*x*/, VectorOut u) override { u = input; }

  Vector input;
};

class PythonRun {
 public:
  PythonRun(nb::handle job, bool has_own_policy)
      : wanted_(has_own_policy ? std::make_shared<WantedInput>() : nullptr) {
    assign_keywords(run_.flags(), job);
    cli::Materials materials = materials_of(job);
    materials.policy = wanted_;
    const LongCall call;
    run_.start(materials);
  }
  PythonRun(const PythonRun&) = delete;
  PythonRun& operator=(const PythonRun&) = delete;
  ~PythonRun() {
    const nb::gil_scoped_release released;
    keeping_ = {};
  }

  void step(nb::handle x, nb::handle applied, bool reset, nb::handle before_jump,
            nb::handle nominal, bool rest, nb::handle wanted, nb::handle u) {
    const Turn turn(*this);
    const Explorer& explorer = run_.explorer();
    const int readings = explorer.reading_size(), inputs = explorer.model().inputs();
    Feedback feedback{.reset = reset, .rest = rest};
    take("x", x, readings, explorer.has_sensors(), x_);
    if (!applied.is_none())
      feedback.applied.emplace(take("applied", applied, inputs, false, applied_));
    if (!before_jump.is_none()) {
      feedback.before_jump.emplace(
          take("before_jump", before_jump, readings, explorer.has_sensors(), before_jump_));
    }
    if (!nominal.is_none())
      feedback.nominal.emplace(take("nominal", nominal, inputs, false, nominal_));
    if (wanted_) take("the policy's input", wanted, inputs, false, wanted_->input);

    WholeStep whole;
    const Vector* chosen = nullptr;
    {
      std::optional<nb::gil_scoped_release> released;
      if (slow_) released.emplace();
      const auto start = std::chrono::steady_clock::now();
      chosen = &run_.step(x_, feedback);
      slow_ = std::chrono::steady_clock::now() - start > kLongStep;
    }
    write_numbers(*chosen, u);
    written_ = nb::borrow(u);
    // The input does not wait for the disk.
    if (run_.outputs().checkpoint_is_due())
      keeping_ = std::async(std::launch::async, [this] { run_.outputs().keep_up(); });
    whole.raise_kept();
  }

  /// The call that was to fill u did not return to the user, so the rig has moved on without it.
  void withdraw(nb::handle u) {
    if (busy_) return;
    const Turn turn(*this);
    if (written_.is(u)) run_.withdraw_input();
    run_.lose_sample();
  }

  void set_state_bounds(nb::handle min, nb::handle max) {
    const Turn turn(*this);
    const auto list_of = [&](nb::handle given) {
      if (given.is_none()) return std::vector<double>();
      read_numbers(given, x_);
      return std::vector<double>(x_.begin(), x_.end());
    };
    run_.explorer().set_state_bounds(list_of(min), list_of(max));
  }

  nb::dict status() {
    const Turn turn(*this);
    const Explorer& explorer = run_.explorer();
    const StepReport& last = explorer.last_step();
    nb::dict status;
    status["steps"] = explorer.steps();
    status["engine"] = cli::name_of(explorer.model().engine());
    status["learned"] = last.learned;
    status["rejected"] = last.rejected;
    status["steered"] = last.steered;
    status["information_gain"] = last.information_gain;
    status["integrator"] = detail::name_of(explorer.integrator());
    status["delay"] = explorer.delay();
    status["model_error"] = text_of(last.model_error);
    status["state"] = explorer.state();
    status["warning"] = std::string(last.warning);
    status["done"] = last.done;
    const Outlook outlook = explorer.outlook();
    status["steps_left"] = outlook.steps_left ? nb::cast(*outlook.steps_left) : nb::none();
    status["out_of_reach"] = text_of(outlook.out_of_reach);
    status["margin"] = explorer.safety().margin;
    status["backup_steps"] = explorer.safety().backup_steps;
    status["at_rest"] = last.at_rest;
    return status;
  }

  nb::tuple predict(nb::handle x, nb::handle u) {
    const Turn turn(*this);
    const Explorer& explorer = run_.explorer();
    read_numbers(x, x_);
    read_numbers(u, applied_);
    const std::vector<double> deviations = explorer.predictive_std(x_, applied_);
    return nb::make_tuple(bytes_of(explorer.model().rate(x_, applied_)), bytes_of(deviations),
                          bytes_of(explorer.next_state(x_, applied_)));
  }

  nb::bytes next_state(nb::handle x, nb::handle u) {
    const Turn turn(*this);
    read_numbers(x, x_);
    read_numbers(u, applied_);
    return bytes_of(run_.explorer().next_state(x_, applied_));
  }

  double delay() {
    const Turn turn(*this);
    return run_.explorer().delay();
  }

  nb::bytes noise() {
    const Turn turn(*this);
    return bytes_of(run_.explorer().noise_std());
  }

  nb::tuple assess() {
    const Turn turn(*this);
    Assessment assessment;
    {
      const LongCall call;
      assessment = run_.explorer().assess();
    }
    const Explorer& explorer = run_.explorer();
    const report::Roles roles = report::roles_of(explorer.model());
    return nb::make_tuple(tuples_of(assessment.estimates, roles), texts_of(assessment.warnings),
                          explorer.delay(), tuples_of(explorer.findings(), roles),
                          texts_of(explorer.notes()));
  }

  Uncertainty uncertainty() {
    const Turn turn(*this);
    const LongCall call;
    return run_.explorer().uncertainty();
  }

  nb::bytes parameters() {
    const Turn turn(*this);
    return bytes_of(run_.explorer().model().parameters());
  }

  nb::tuple roles() {
    const Turn turn(*this);
    return tuple_of(report::roles_of(run_.explorer().model()));
  }

  std::string timing() {
    const Turn turn(*this);
    return detail::timing_note(run_.explorer().model().timing());
  }

  void save() {
    const Turn turn(*this);
    WholeStep whole;
    {
      const nb::gil_scoped_release released;
      run_.outputs().save();
    }
    whole.raise_kept();
  }

  void finish_writing() {
    if (!keeping_.valid()) return;
    const nb::gil_scoped_release released;
    keeping_.get();
  }

  /// Once no checkpoint is being written.
  serve::Outputs& outputs() {
    finish_writing();
    return run_.outputs();
  }

 private:
  /// Waits for a checkpoint that is being written, and keeps a call out of the middle of another.
  class Turn {
   public:
    explicit Turn(PythonRun& owner) : owner_(owner) {
      if (owner.busy_)
        throw std::runtime_error("the explorer was called from within one of its own calls");
      owner.finish_writing();
      owner.busy_ = true;
    }
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn() { owner_.busy_ = false; }

   private:
    PythonRun& owner_;
  };

  /// A wrong size can be put right and sent again. A value that is not finite is a lost sample.
  const Vector& take(const char* name, nb::handle given, int size, bool may_miss, Vector& values) {
    read_numbers(given, values);
    detail::require_size(name, values.size(), size);
    for (Eigen::Index i = 0; i < size; ++i) {
      if (std::isfinite(values[i])) continue;
      values[i] = std::nan("");
      if (may_miss) continue;
      run_.lose_sample();
      detail::refuse("{}[{}] is not finite", name, i);
    }
    return values;
  }

  std::shared_ptr<WantedInput> wanted_;  ///< null under a built-in policy
  serve::Run run_;
  Vector x_, applied_, before_jump_, nominal_;
  nb::object written_;  ///< the array that got the last input
  bool busy_ = false;
  bool slow_ = false;
  std::future<void> keeping_;
};

}  // namespace

void bind_run(nb::module_& module) {
  const auto any = nb::arg().none();
  nb::class_<PythonRun>(module, "Run")
      .def(nb::init<nb::handle, bool>())
      .def("step", &PythonRun::step, any, any, nb::arg(), any, any, nb::arg(), any, nb::arg())
      .def("set_state_bounds", &PythonRun::set_state_bounds, any, any)
      .def("withdraw", &PythonRun::withdraw)
      .def("status", &PythonRun::status)
      .def("predict", &PythonRun::predict, any, any)
      .def("next_state", &PythonRun::next_state)
      .def("delay", &PythonRun::delay)
      .def("noise", &PythonRun::noise)
      .def("assess", &PythonRun::assess)
      .def("uncertainty", &PythonRun::uncertainty)
      .def("parameters", &PythonRun::parameters)
      .def("roles", &PythonRun::roles)
      .def("timing", &PythonRun::timing)
      .def("save", &PythonRun::save)
      .def("finish_writing", &PythonRun::finish_writing)
      .def("give_up", [](PythonRun& run, const std::string& file) { run.outputs().give_up(file); })
      .def("give_up_replaced", [](PythonRun& run) { run.outputs().give_up_replaced(); })
      .def("lock_log", [](PythonRun& run, bool locked) { run.outputs().lock_log(locked); });
}

}  // namespace flexplore::python
