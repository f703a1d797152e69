#pragma once

// Calls between the library and Python: the GIL, Ctrl-C, progress and notes.

#include <nanobind/nanobind.h>

#include <chrono>
#include <functional>
#include <optional>
#include <string>

namespace flexplore::python {

namespace nb = nanobind;

/// A Python exception that ends the call, such as KeyboardInterrupt. It is no std::exception, so
/// that the library does not take it for a failure of the model at one point.
struct Interrupted {
  nb::python_error error;
};

/// Bytes that are not UTF-8, as a log's header may have, become U+FFFD.
nb::str text_of(const std::string& text);
/// A function of flexplore._messages.
nb::object messages(const char* name);

/// Runs `call` with the GIL. What Python raises becomes BadInput, std::runtime_error or
/// Interrupted. Within a WholeStep, an interrupted call is made again.
void call_python(const std::function<void()>& call);

/// While it lives, the GIL is released, and pulse() looks for Ctrl-C and shows the progress.
class LongCall {
 public:
  /// `show` takes a line of text, and an empty one at the end. It may be None.
  explicit LongCall(nb::handle show = nb::none());
  LongCall(const LongCall&) = delete;
  LongCall& operator=(const LongCall&) = delete;
  ~LongCall();

  void report(const std::string& progress);
  /// For this thread's long call, if there is one. It costs little, and throws at most once.
  static void pulse() {
    if (current != nullptr) current->attend();
  }

 private:
  using Clock = std::chrono::steady_clock;
  void attend();

  static inline thread_local LongCall* current = nullptr;
  LongCall* outer_;
  nb::handle show_;
  std::string progress_, shown_;
  Clock::time_point due_ = Clock::now();
  nb::gil_scoped_release released_;
};

/// A step that is cut short would leave the explorer half updated, so the first Ctrl-C within the
/// model's Python code is kept until the step is over.
class WholeStep {
 public:
  WholeStep() : outer_(std::exchange(current, this)) {}
  WholeStep(const WholeStep&) = delete;
  WholeStep& operator=(const WholeStep&) = delete;
  ~WholeStep() { current = outer_; }

  void raise_kept() {
    if (kept_) throw Interrupted{std::move(*kept_)};
  }

 private:
  friend void call_python(const std::function<void()>& call);

  static inline thread_local WholeStep* current = nullptr;
  WholeStep* outer_;
  std::optional<nb::python_error> kept_;
};

/// Sends the library's notes to the logger, and its exceptions to the package's.
void connect_messages();

}  // namespace flexplore::python
