#include "compiled/recorder.hpp"

#include <algorithm>
#include <set>
#include <utility>

namespace flexplore::detail {
namespace {

/// Their results depend on no argument's values.
const std::set<std::string> kValueBlind{
    "empty_like", "zeros_like", "ones_like", "full_like", "new_empty",   "new_empty_strided",
    "new_zeros",  "new_ones",   "new_full",  "zero",      "is_same_size"};
/// Views that their schemas do not mark as such.
const std::set<std::string> kUnmarkedViews{
    "_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "t_", "transpose_", "as_strided_"};
const std::set<std::string> kValueReaders{"item", "_local_scalar_dense", "is_nonzero", "equal",
                                          "allclose"};

Handles varying_tensors(const OperatorCall& call, const Shadow& shadow) {
  Handles tensors;
  for (const auto& [name, value] : call.arguments) {
    if (const auto* tensor = std::get_if<Handle>(&value)) tensors.push_back(*tensor);
    if (const auto* list = std::get_if<Handles>(&value))
      tensors.insert(tensors.end(), list->begin(), list->end());
  }
  std::erase_if(tensors, [&](const Handle& tensor) { return !tensor || !shadow.varies(tensor); });
  return tensors;
}

rules::Argument argument_from(const OperatorCall::Value& value, Shadow& shadow) {
  if (const auto* tensor = std::get_if<Handle>(&value)) return shadow.read(*tensor);
  if (const auto* number = std::get_if<double>(&value)) return *number;
  if (const auto* word = std::get_if<std::string>(&value)) return *word;
  if (const auto* integers = std::get_if<Extents>(&value)) return *integers;
  const auto* list = std::get_if<Handles>(&value);
  if (list == nullptr) return {};
  rules::Arrays arrays;
  for (const Handle& tensor : *list) {
    arrays.push_back(tensor ? std::optional(shadow.read(tensor)) : std::nullopt);
  }
  return arrays;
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

}  // namespace

void Recorder::note(const std::string& cause) {
  if (obstacle.empty()) obstacle = cause;
}

void Recorder::lose(const std::string& cause) {
  note(cause);
  lost_ = true;
}

bool Recorder::enter(const OperatorCall& call) {
  using enum Pending::Result;
  std::string name = call.name.starts_with("aten::") ? call.name.substr(6) : call.name;
  const bool is_view = kUnmarkedViews.contains(name) || (!call.mutates && call.returns_alias);
  if (name.ends_with('_') && !name.ends_with("__")) name.pop_back();

  const Handles varying = varying_tensors(call, shadow);
  if (varying.empty() || kValueBlind.contains(name)) {
    pending_ = {call.mutates && !is_view ? constant : view};
    return true;
  }
  if (kValueReaders.contains(name)) {
    lose("forward reads a tensor's value, as a branch on data does (" + call.name + ")");
    branches = true;
    return false;
  }
  if (name == "detach" || !call.records_gradients) {
    note("forward stops or redefines gradients (" + call.name + ")");
  }

  static const rules::Rule masked_view = without_leading_ones;
  const bool masked = shadow.is_masked(varying[0]);
  if (const auto* rule = masked && name == "view" ? &masked_view : rules::find_rule(name)) {
    // An operator may overwrite its arguments, so they are read now.
    pending_ = {computed, call.name, varying, rule};
    for (const auto& [key, value] : call.arguments) {
      pending_.arguments.emplace_back(key, argument_from(value, shadow));
    }
    return true;
  }
  if (call.composite) return false;
  if (is_view && !masked) {
    pending_ = {view};
    return true;
  }
  note("the compiled engine has no " + call.name +
       (masked ? " of rows that a mask has taken" : ""));
  pending_ = {opaque, call.name, varying};
  return true;
}

/// For the sparsity alone: one node that depends on all that an unknown operator reads.
int Recorder::stand_in(const Handles& tensors) {
  Scalar sum{&graph_, Graph::input(0)};
  for (const Handle& tensor : tensors) {
    // A mask or an index may decide a shape.
    const TensorLayout layout = tensor->layout();
    lost_ = lost_ || !layout.floating || shadow.is_masked(tensor);
    for (const Scalar value : shadow.read(tensor).values) {
      hides_matrices |= layout.sizes.size() > 1 && graph_.nodes()[value.node].op == Op::Parameter;
      sum = sum + value;
    }
  }
  return sum.apply(Op::Tanh).node;
}

/// Returns false if the rule does not cover the call.
bool Recorder::compute(Pending& done, const Handles& results) {
  try {
    rules::Call call{graph_, std::move(done.arguments), {}};
    for (const Handle& result : results) {
      const TensorLayout layout = result->layout();
      // Any other would round or overflow.
      if (layout.dtype == Dtype::other)
        throw rules::Unsupported("to the dtype " + result->dtype_name());
      call.results.push_back({layout.sizes, type_of(layout)});
      uses_float = uses_float || layout.dtype == Dtype::float32;
    }
    const std::vector<rules::Array> arrays = rules::apply(*done.rule, call);
    for (std::size_t i = 0; i < results.size(); ++i) shadow.write(results[i], arrays[i]);
    return true;
  } catch (const rules::Unsupported& error) {
    note("the compiled engine has no " + done.name + " " + error.what());
    return false;
  }
}

void Recorder::leave(const Handles& results) {
  Pending done = std::exchange(pending_, {});
  if (done.result == Pending::Result::view) return;
  if (done.result == Pending::Result::constant) {
    for (const Handle& result : results) shadow.make_constant(result);
    return;
  }
  if (done.result == Pending::Result::computed && !results.empty() && compute(done, results)) {
    return;
  }
  if (results.empty()) lose(done.name + " could not be recorded");
  const std::vector node{stand_in(done.varying)};
  for (const Handle& result : results) shadow.write(result, node);
}

}  // namespace flexplore::detail
