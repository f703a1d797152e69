// Records a forward pass at one point as a Graph, by watching the dispatcher on this thread.
//
// Nodes are attached to storage, not to tensors. A view therefore needs no rule, and a write into
// a slice shows through every other view. An operator that LibTorch composes from others needs no
// rule either: its parts are recorded.

#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/record_function.h>

#include <algorithm>
#include <map>
#include <set>

#include "compiled/rules/call.hpp"
#include "torch/network.hpp"

namespace flexplore::detail {
namespace {

/// The node behind each element of a tensor, as an int64 tensor of the same shape.
using Nodes = at::Tensor;

/// Their results depend on no argument's values.
const std::set<std::string> kValueBlind{
    "empty_like", "zeros_like", "ones_like", "full_like", "new_empty",   "new_empty_strided",
    "new_zeros",  "new_ones",   "new_full",  "zero",      "is_same_size"};
/// Views that their schemas do not mark as such.
const std::set<std::string> kUnmarkedViews{
    "_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "t_", "transpose_", "as_strided_"};

rules::Type type_of(const at::Tensor& tensor) {
  if (tensor.scalar_type() == at::kBool) return rules::Type::boolean;
  return tensor.is_floating_point() ? rules::Type::real : rules::Type::integer;
}

/// Which elements of which storages are nodes. The others are constants, read from the data.
class Shadow {
 public:
  explicit Shadow(Graph& graph) : graph_(graph) {}

  [[nodiscard]] bool varies(const at::Tensor& tensor) {
    if (is_masked(tensor)) return true;
    if (!tracked(tensor)) return false;
    const Nodes nodes = view(tensor).contiguous();
    const std::int64_t* first = nodes.data_ptr<std::int64_t>();
    return std::any_of(first, first + nodes.numel(), [&](std::int64_t node) {
      return node != kData && !graph_.is_constant(static_cast<int>(node));
    });
  }

  /// Whether this is x[mask], or comes from it. At the recorded point it may well be empty.
  [[nodiscard]] bool is_masked(const at::Tensor& tensor) const {
    return masked_.contains(tensor.unsafeGetTensorImpl());
  }

  rules::Array read(const at::Tensor& tensor) {
    if (is_masked(tensor)) return masked_.at(tensor.unsafeGetTensorImpl()).second;
    const Nodes nodes = at::full(tensor.sizes(), kData, at::kLong);
    if (tracked(tensor)) nodes.copy_(view(tensor));
    const at::Tensor data = tensor.to(at::kDouble).contiguous();
    const auto* node = nodes.data_ptr<std::int64_t>();
    const double* value = data.data_ptr<double>();
    rules::Array array{tensor.sizes().vec(), {}, type_of(tensor)};
    for (std::int64_t i = 0; i < nodes.numel(); ++i) {
      array.values.push_back(
          {&graph_, node[i] == kData ? graph_.constant(value[i]) : static_cast<int>(node[i])});
    }
    return array;
  }

  void write(const at::Tensor& tensor, const rules::Array& array) {
    if (!array.taken.empty()) {
      masked_[tensor.unsafeGetTensorImpl()] = {tensor, array};
      return;
    }
    const Nodes nodes = at::empty(array.shape, at::kLong);
    std::ranges::transform(array.values, nodes.data_ptr<std::int64_t>(), &Scalar::node);
    write(tensor, nodes);
  }

  void write(const at::Tensor& tensor, const Nodes& nodes) {
    view(tensor).copy_(nodes.numel() == tensor.numel() ? nodes.reshape(tensor.sizes()) : nodes);
  }

  void make_constant(const at::Tensor& tensor) {
    if (tracked(tensor)) view(tensor).fill_(kData);
  }

 private:
  static constexpr std::int64_t kData = -1;

  [[nodiscard]] bool tracked(const at::Tensor& tensor) const {
    return tensor.defined() && tensor.has_storage() &&
           storages_.contains(tensor.storage().unsafeGetStorageImpl());
  }

  Nodes view(const at::Tensor& tensor) {
    auto& [keep_alive, nodes] = storages_[tensor.storage().unsafeGetStorageImpl()];
    if (!nodes.defined()) {
      keep_alive = tensor.storage();
      nodes = at::full({static_cast<std::int64_t>(keep_alive.nbytes() / tensor.itemsize())}, kData,
                       at::kLong);
    }
    return nodes.as_strided(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  }

  Graph& graph_;
  std::map<const c10::StorageImpl*, std::pair<c10::Storage, Nodes>> storages_;
  std::map<const c10::TensorImpl*, std::pair<at::Tensor, rules::Array>> masked_;
};

std::vector<at::Tensor> tensors_in(c10::ArrayRef<c10::IValue> values) {
  std::vector<at::Tensor> tensors;
  for (const c10::IValue& value : values) {
    if (value.isTensor() && value.toTensor().defined()) tensors.push_back(value.toTensor());
    if (value.isList())
      std::ranges::copy(tensors_in(value.toListRef()), std::back_inserter(tensors));
  }
  return tensors;
}

rules::Argument argument_from(const c10::IValue& value, Shadow& shadow) {
  if (value.isTensor() && value.toTensor().defined()) return shadow.read(value.toTensor());
  if (value.isBool()) return value.toBool() ? 1.0 : 0.0;
  if (value.isInt()) return static_cast<double>(value.toInt());
  if (value.isDouble()) return value.toDouble();
  if (value.isString()) return value.toStringRef();
  if (!value.isList()) return {};
  rules::Shape integers;
  rules::Arrays arrays;
  for (const c10::IValue& entry : value.toListRef()) {
    if (entry.isInt()) integers.push_back(entry.toInt());
    arrays.emplace_back();
    if (entry.isTensor() && entry.toTensor().defined())
      arrays.back() = shadow.read(entry.toTensor());
  }
  if (integers.size() == arrays.size()) return integers;
  return arrays;
}

/// Throws Unsupported for a dtype that would round or overflow.
rules::Call::Result result_from(const at::Tensor& tensor) {
  const at::ScalarType dtype = tensor.scalar_type();
  if (dtype != at::kDouble && dtype != at::kFloat && dtype != at::kLong && dtype != at::kInt &&
      dtype != at::kBool) {
    throw rules::Unsupported(std::string("to the dtype ") + c10::toString(dtype));
  }
  return {tensor.sizes().vec(), type_of(tensor)};
}

/// Assigning a tensor drops its leading ones by a view. x[mask] can bear that view, and no other.
rules::Results without_leading_ones(const rules::Call& call) {
  const rules::Array rows = call.elements(0);
  const rules::Shape& shape = call.result_shape();
  if (std::ssize(shape) >= rows.rank() ||
      !std::equal(shape.rbegin(), shape.rend(), rows.shape.rbegin())) {
    throw rules::Unsupported("of rows that a mask has taken");
  }
  return rows;
}

class Recorder {
 public:
  explicit Recorder(Graph& graph) : shadow(graph), graph_(graph) {}

  at::Tensor watch(Network& network, const at::Tensor& z) {
    struct Subscription {
      at::CallbackHandle handle;
      ~Subscription() {
        at::removeCallback(handle);
        current = nullptr;
      }
    };
    const at::RecordFunctionGuard enabled(true);
    current = this;
    const Subscription subscription{at::addThreadLocalCallback(
        at::RecordFunctionCallback(
            [](const at::RecordFunction& call) -> std::unique_ptr<at::ObserverContext> {
              current->handle(&Recorder::enter, call);
              return nullptr;
            },
            [](const at::RecordFunction& call, at::ObserverContext*) {
              current->handle(&Recorder::leave, call);
            })
            .needsInputs(true)
            .needsOutputs(true)
            .scopes({at::RecordScope::FUNCTION}))};
    return network.forward(z);
  }

  Shadow shadow;
  std::string obstacle;
  bool lost = false;  ///< even the sparsity is unknown
  bool branches = false;
  bool uses_float = false;

 private:
  /// The outermost operator that is being taken as a whole. Whatever it calls is ignored.
  struct Pending {
    enum class Result : std::uint8_t { view, constant, computed, opaque };
    const at::RecordFunction* call = nullptr;
    Result result = Result::view;
    std::string name{};
    std::vector<at::Tensor> varying{};
    const rules::Rule* rule = nullptr;
    decltype(rules::Call::arguments) arguments{};
  };

  /// A callback must not throw, and must not see the operators that we call ourselves.
  void handle(void (Recorder::*event)(const at::RecordFunction&), const at::RecordFunction& call) {
    if (busy_ || lost) return;
    busy_ = true;
    try {
      (this->*event)(call);
    } catch (const std::exception& error) {
      note(std::string(call.name()) + " could not be recorded: " + cause_of(error));
      lost = true;
    }
    busy_ = false;
  }

  void note(const std::string& cause) {
    if (obstacle.empty()) obstacle = cause;
  }

  void enter(const at::RecordFunction& event) {
    const auto full_name = event.operator_name();
    if (pending_.call != nullptr || !full_name) return;
    const bool records_gradients = at::GradMode::is_enabled();
    const at::NoGradGuard no_grad;
    const auto handle = c10::Dispatcher::singleton().findSchemaOrThrow(
        full_name->name.c_str(), full_name->overload_name.c_str());
    const c10::FunctionSchema& schema = handle.schema();
    // The TorchScript interpreter passes its whole stack.
    const auto stack = event.inputs();
    const std::vector<c10::IValue> arguments(stack.end() - schema.arguments().size(), stack.end());
    std::string name =
        schema.name().starts_with("aten::") ? schema.name().substr(6) : schema.name();
    const bool is_view =
        kUnmarkedViews.contains(name) || (!schema.is_mutable() && !schema.returns().empty() &&
                                          schema.returns()[0].alias_info() != nullptr);
    if (name.ends_with('_') && !name.ends_with("__")) name.pop_back();

    std::vector<at::Tensor> varying = tensors_in(arguments);
    std::erase_if(varying, [&](const at::Tensor& tensor) { return !shadow.varies(tensor); });
    if (varying.empty() || kValueBlind.contains(name)) {
      pending_ = {&event, schema.is_mutable() && !is_view ? Pending::Result::constant
                                                          : Pending::Result::view};
      return;
    }
    if (name == "item" || name == "_local_scalar_dense" || name == "is_nonzero" ||
        name == "equal" || name == "allclose") {
      note("forward reads a tensor's value, as a branch on data does (" + schema.name() + ")");
      lost = branches = true;
      return;
    }
    if (name == "detach" || !records_gradients) {
      note("forward stops or redefines gradients (" + schema.name() + ")");
    }

    static const rules::Rule masked_view = without_leading_ones;
    const bool masked = shadow.is_masked(varying[0]);
    if (const auto* rule = masked && name == "view" ? &masked_view : rules::find_rule(name)) {
      // An operator may overwrite its arguments, so they are read now.
      pending_ = {&event, Pending::Result::computed, schema.name(), varying, rule};
      for (std::size_t i = 0; i < arguments.size(); ++i) {
        pending_.arguments.emplace_back(schema.arguments()[i].name(),
                                        argument_from(arguments[i], shadow));
      }
      return;
    }
    if (handle.hasKernelForDispatchKey(c10::DispatchKey::CompositeImplicitAutograd) &&
        !handle.hasKernelForDispatchKey(c10::DispatchKey::CPU)) {
      return;
    }
    if (is_view && !masked) {
      pending_ = {&event, Pending::Result::view};
      return;
    }
    note("the compiled engine has no " + schema.name() +
         (masked ? " of rows that a mask has taken" : ""));
    pending_ = {&event, Pending::Result::opaque, schema.name(), varying};
  }

  /// For the sparsity alone: one node that depends on all that an unknown operator reads.
  Nodes stand_in(const std::vector<at::Tensor>& tensors) {
    Scalar sum{&graph_, Graph::input(0)};
    for (const at::Tensor& tensor : tensors) {
      // A mask or an index may decide a shape.
      lost = lost || !tensor.is_floating_point() || shadow.is_masked(tensor);
      for (const Scalar value : shadow.read(tensor).values) sum = sum + value;
    }
    return at::full({}, sum.apply(Op::Tanh).node, at::kLong);
  }

  /// Returns false if the rule does not cover the call.
  bool compute(Pending& done, const std::vector<at::Tensor>& results) {
    try {
      rules::Call call{graph_, std::move(done.arguments), {}};
      for (const at::Tensor& result : results) {
        call.results.push_back(result_from(result));
        uses_float = uses_float || result.scalar_type() == at::kFloat;
      }
      const std::vector<rules::Array> arrays = rules::apply(*done.rule, call);
      for (std::size_t i = 0; i < results.size(); ++i) shadow.write(results[i], arrays[i]);
      return true;
    } catch (const rules::Unsupported& error) {
      note("the compiled engine has no " + done.name + " " + error.what());
      return false;
    }
  }

  void leave(const at::RecordFunction& event) {
    if (pending_.call != &event) return;
    Pending done = std::exchange(pending_, {});
    if (done.result == Pending::Result::view) return;
    const at::NoGradGuard no_grad;
    const auto& stack = event.outputs();
    const std::size_t count = std::min(event.num_outputs(), stack.size());
    const auto results = tensors_in(c10::ArrayRef<c10::IValue>(stack).slice(stack.size() - count));
    if (done.result == Pending::Result::constant) {
      for (const at::Tensor& result : results) shadow.make_constant(result);
      return;
    }
    if (done.result == Pending::Result::computed && !results.empty() && compute(done, results)) {
      return;
    }
    if (results.empty()) {
      note(done.name + " could not be recorded");
      lost = true;
    }
    const Nodes nodes = stand_in(done.varying);
    for (const at::Tensor& result : results) shadow.write(result, nodes);
  }

  static inline thread_local Recorder* current = nullptr;
  Graph& graph_;
  Pending pending_;
  bool busy_ = false;
};

}  // namespace

Recording Network::record() {
  const OwnMode mode(true);
  Graph graph(columns_, parameter_count_);
  Recorder recorder(graph);
  const auto attach = [&](const at::Tensor& tensor, int first) {
    recorder.shadow.write(tensor, at::arange(first, first + tensor.numel(), at::kLong));
  };
  const at::Tensor z = test_points(1);
  attach(z, Graph::input(0));
  for (const Named& entry : trainable_) attach(entry.tensor, graph.parameter(entry.offset));

  const at::Tensor rates = recorder.watch(*this, z);
  Recording recording{
      {}, recorder.obstacle, recorder.branches, recorder.uses_float || single_precision()};
  if (!recorder.lost) {
    graph.finish(rules::nodes_of(recorder.shadow.read(rates).values));
    recording.graph = std::move(graph);
  }
  return recording;
}

}  // namespace flexplore::detail
