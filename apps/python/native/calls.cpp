#include "python/native/calls.hpp"

#include <utility>

#include "cli/notes.hpp"
#include "flexplore/types.hpp"
#include "support/spelling.hpp"

namespace flexplore::python {
namespace {

/// Taking the GIL from a busy thread takes 5 ms.
constexpr std::chrono::milliseconds kPulseInterval{100};

void translate(const std::exception_ptr& thrown, void* /*payload*/) {
  const auto raise = [](const char* kind, const std::exception& error) {
    PyErr_SetObject(messages(kind).ptr(), text_of(error.what()).ptr());
  };
  try {
    std::rethrow_exception(thrown);
  } catch (Interrupted& interrupted) {
    interrupted.error.restore();
  } catch (const BadInput& error) {
    raise("BadInput", error);
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    raise("Failure", error);
  }
}

}  // namespace

nb::str text_of(const std::string& text) {
  PyObject* const decoded = PyUnicode_DecodeUTF8(text.data(), std::ssize(text), "replace");
  if (decoded == nullptr) throw nb::python_error();
  return nb::steal<nb::str>(decoded);
}

nb::object messages(const char* name) {
  return nb::module_::import_("flexplore._messages").attr(name);
}

void call_python(const std::function<void()>& call) {
  const nb::gil_scoped_acquire gil;
  while (true) {
    try {
      call();
      return;
    } catch (nb::python_error& error) {
      if (error.matches(PyExc_Exception)) {
        const std::string cause = nb::str(messages("cause_of")(error.value())).c_str();
        if (error.matches(messages("BadInput"))) throw BadInput(cause);
        throw std::runtime_error(cause);
      }
      WholeStep* const step = WholeStep::current;
      if (step == nullptr || step->kept_) throw Interrupted{std::move(error)};
      step->kept_.emplace(std::move(error));
    }
  }
}

LongCall::LongCall(nb::handle show) : outer_(std::exchange(current, this)), show_(show) {}

LongCall::~LongCall() { current = outer_; }

void LongCall::report(const std::string& progress) {
  progress_ = progress;
  if (shown_.empty() != progress.empty()) due_ = Clock::now();
  attend();
}

void LongCall::attend() {
  if (Clock::now() < due_) return;
  const nb::gil_scoped_acquire gil;
  due_ = Clock::time_point::max();
  try {
    if (PyErr_CheckSignals() != 0) throw nb::python_error();
    if (progress_ != shown_ && !show_.is_none()) show_(text_of(progress_));
  } catch (nb::python_error& error) {
    throw Interrupted{std::move(error)};
  }
  shown_ = progress_;
  due_ = Clock::now() + kPulseInterval;
}

void connect_messages() {
  detail::speak_as(detail::FrontEnd::python);
  nb::register_exception_translator(translate);
  cli::note_taker = [](const std::string& text) {
    call_python([&] { messages("note")(text_of(text)); });
  };
}

}  // namespace flexplore::python
