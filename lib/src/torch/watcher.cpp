// Reports the operators of a forward pass, by watching LibTorch's dispatcher on this thread.

#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "torch/network.hpp"

namespace flexplore::detail {
namespace {

Handle handle_in(const c10::IValue& value) {
  return value.isTensor() ? handle_of(value.toTensor()) : nullptr;
}

void collect_tensors(c10::ArrayRef<c10::IValue> values, Handles& tensors) {
  for (const c10::IValue& value : values) {
    if (Handle tensor = handle_in(value)) tensors.push_back(std::move(tensor));
    if (value.isList()) collect_tensors(value.toListRef(), tensors);
  }
}

OperatorCall::Value value_from(const c10::IValue& value) {
  if (Handle tensor = handle_in(value)) return tensor;
  if (value.isBool()) return value.toBool() ? 1.0 : 0.0;
  if (value.isInt()) return static_cast<double>(value.toInt());
  if (value.isDouble()) return value.toDouble();
  if (value.isString()) return value.toStringRef();
  if (!value.isList()) return {};
  Extents integers;
  Handles tensors;
  for (const c10::IValue& entry : value.toListRef()) {
    if (entry.isInt()) integers.push_back(entry.toInt());
    tensors.push_back(handle_in(entry));
  }
  if (integers.size() == tensors.size()) return integers;
  return tensors;
}

/// Subscribes the sink for as long as it lives.
class Watcher {
 public:
  explicit Watcher(OperatorSink& sink) : sink_(sink) {
    current = this;
    subscription_ = at::addThreadLocalCallback(
        at::RecordFunctionCallback(
            [](const at::RecordFunction& call) -> std::unique_ptr<at::ObserverContext> {
              current->handle(&Watcher::enter, call);
              return nullptr;
            },
            [](const at::RecordFunction& call, at::ObserverContext*) {
              current->handle(&Watcher::leave, call);
            })
            .needsInputs(true)
            .needsOutputs(true)
            .scopes({at::RecordScope::FUNCTION}));
  }
  Watcher(const Watcher&) = delete;
  Watcher& operator=(const Watcher&) = delete;
  ~Watcher() {
    at::removeCallback(subscription_);
    current = nullptr;
  }

 private:
  /// A callback must not throw, and must not see the operators that we call ourselves.
  void handle(void (Watcher::*event)(const at::RecordFunction&), const at::RecordFunction& call) {
    if (busy_ || !sink_.listens()) return;
    busy_ = true;
    try {
      (this->*event)(call);
    } catch (const std::exception& error) {
      sink_.lose(std::string(call.name()) + " could not be recorded: " + torch_cause(error));
    }
    busy_ = false;
  }

  void enter(const at::RecordFunction& event) {
    const auto name = event.operator_name();
    if (taken_ != nullptr || !name) return;
    const auto found = c10::Dispatcher::singleton().findSchemaOrThrow(name->name.c_str(),
                                                                      name->overload_name.c_str());
    const c10::FunctionSchema& schema = found.schema();
    OperatorCall call{
        .name = schema.name(),
        .mutates = schema.is_mutable(),
        .returns_alias = !schema.returns().empty() && schema.returns()[0].alias_info() != nullptr,
        .composite = found.hasKernelForDispatchKey(c10::DispatchKey::CompositeImplicitAutograd) &&
                     !found.hasKernelForDispatchKey(c10::DispatchKey::CPU),
        .records_gradients = at::GradMode::is_enabled()};
    // The TorchScript interpreter passes its whole stack.
    const auto stack = event.inputs();
    const auto* value = stack.end() - schema.arguments().size();
    for (const c10::Argument& argument : schema.arguments()) {
      call.arguments.emplace_back(argument.name(), value_from(*value++));
    }
    if (sink_.enter(call)) taken_ = &event;
  }

  void leave(const at::RecordFunction& event) {
    if (taken_ != &event) return;
    taken_ = nullptr;
    const auto& stack = event.outputs();
    const std::size_t count = std::min(event.num_outputs(), stack.size());
    Handles results;
    collect_tensors(c10::ArrayRef<c10::IValue>(stack).slice(stack.size() - count), results);
    sink_.leave(results);
  }

  static inline thread_local Watcher* current = nullptr;
  OperatorSink& sink_;
  at::RecordFunctionGuard enabled_{true};
  at::CallbackHandle subscription_ = 0;
  const at::RecordFunction* taken_ = nullptr;  ///< the operator that the sink takes as a whole
  bool busy_ = false;
};

}  // namespace

Handle Network::watch(ModuleMethod method, const Handle& z, OperatorSink& sink) {
  const Watcher watcher(sink);
  return run(method, z, true);
}

}  // namespace flexplore::detail
