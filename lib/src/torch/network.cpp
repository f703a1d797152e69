#include "torch/network.hpp"

#include <torch/csrc/autograd/autograd.h>

#include <algorithm>
#include <optional>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

Dtype dtype_of(at::ScalarType type) {
  if (type == at::kDouble) return Dtype::float64;
  if (type == at::kFloat) return Dtype::float32;
  if (type == at::kLong) return Dtype::int64;
  if (type == at::kInt) return Dtype::int32;
  return type == at::kBool ? Dtype::boolean : Dtype::other;
}

struct LibTorchTensor final : AnyTensor {
  explicit LibTorchTensor(at::Tensor held) : tensor(std::move(held)) {}

  [[nodiscard]] TensorLayout layout() const override {
    const bool stored = tensor.has_storage();
    return {.identity = tensor.unsafeGetTensorImpl(),
            .storage = stored ? static_cast<const char*>(tensor.storage().data()) : nullptr,
            .offset = stored ? tensor.storage_offset() : 0,
            .sizes = tensor.sizes().vec(),
            .strides = stored ? tensor.strides().vec() : Extents(tensor.dim()),
            .dtype = dtype_of(tensor.scalar_type()),
            .floating = tensor.is_floating_point()};
  }

  [[nodiscard]] std::string dtype_name() const override {
    return c10::toString(tensor.scalar_type());
  }

  void read(double* values) const override {
    if (tensor.is_cpu() && tensor.layout() == at::kStrided && tensor.is_contiguous()) {
      if (tensor.scalar_type() == at::kDouble) return copy<double>(tensor, values);
      if (tensor.scalar_type() == at::kFloat) return copy<float>(tensor, values);
    }
    const at::NoGradGuard no_grad;
    copy<double>(tensor.to(at::kCPU, at::kDouble).contiguous(), values);
  }

  template <class Number>
  static void copy(const at::Tensor& from, double* to) {
    std::copy_n(static_cast<const Number*>(from.data_ptr()), from.numel(), to);
  }

  at::Tensor tensor;
};

std::int64_t version_of(const at::Tensor& tensor) {
  return tensor.unsafeGetTensorImpl()->version_counter().current_version();
}

/// Turns a tensor that was made inside InferenceMode into one that autograd accepts.
void leave_inference_mode(const at::Tensor& tensor) {
  if (!tensor.is_inference()) return;
  const at::Tensor ordinary = at::empty(tensor.sizes(), tensor.options()).copy_(tensor);
  tensor.set_data(ordinary);
  tensor.unsafeGetTensorImpl()->set_version_counter(c10::VariableVersion(0));
}

/// Writes values in row-major order into a tensor with any strides, without allocating.
template <class Scalar>
void scatter(VectorIn values, const at::Tensor& tensor) {
  auto* const data = static_cast<Scalar*>(tensor.data_ptr());
  if (tensor.is_contiguous()) {
    Eigen::Map<Eigen::VectorX<Scalar>>(data, values.size()) = values.cast<Scalar>();
    return;
  }
  const auto sizes = tensor.sizes();
  const auto strides = tensor.strides();
  for (std::int64_t i = 0; i < values.size(); ++i) {
    std::int64_t place = 0;
    for (std::int64_t axis = std::ssize(sizes) - 1, rest = i; axis >= 0; rest /= sizes[axis--]) {
      place += rest % sizes[axis] * strides[axis];
    }
    data[place] = static_cast<Scalar>(values[i]);
  }
}

}  // namespace

std::string torch_cause(const std::exception& error) {
  const auto* torch_error = dynamic_cast<const c10::Error*>(&error);
  std::string text = torch_error != nullptr ? torch_error->what_without_backtrace() : error.what();
  // The interpreter puts its traceback first.
  if (const auto last = text.rfind("Error: "); last != std::string::npos) text.erase(0, last + 7);
  text.erase(0, text.find_first_not_of(" \n"));
  return text.substr(0, text.find('\n'));
}

Handle handle_of(const at::Tensor& tensor) {
  return tensor.defined() ? std::make_shared<LibTorchTensor>(tensor) : nullptr;
}

const at::Tensor& tensor_of(const Handle& handle) {
  return static_cast<const LibTorchTensor&>(*handle).tensor;
}

void Network::add_tensor(std::string name, const at::Tensor& tensor, bool is_parameter) {
  if (!tensor.defined() || tensor.numel() == 0) return;
  require(tensor.is_cpu(), "{} is on the device {}; move the module to the CPU", name,
          tensor.device().str());
  const OwnMode mode(false);
  leave_inference_mode(tensor);
  if (is_parameter && tensor.requires_grad()) {
    const auto same = [&](const Parameter& other) {
      return tensor_of(other.tensor).is_same(tensor);
    };
    if (std::ranges::any_of(parameters_, same)) return;
    parameters_.push_back({std::move(name), handle_of(tensor)});
    versions_.push_back(version_of(tensor));
  } else {
    constants_.push_back({std::move(name), tensor, version_of(tensor)});
  }
}

Dtype Network::dtype() const { return dtype_of(tensor_of(parameters_[0].tensor).scalar_type()); }

void Network::read(std::size_t parameter, VectorOut values) {
  const OwnMode mode(false);
  parameters_[parameter].tensor->read(values.data());
  versions_[parameter] = version_of(tensor_of(parameters_[parameter].tensor));
}

void Network::write(std::size_t parameter, VectorIn values) {
  const at::Tensor& tensor = tensor_of(parameters_[parameter].tensor);
  if (tensor.is_cpu() && tensor.scalar_type() == at::kDouble) {
    scatter<double>(values, tensor);
  } else if (tensor.is_cpu() && tensor.scalar_type() == at::kFloat) {
    scatter<float>(values, tensor);
  } else {
    const OwnMode mode(false);
    tensor.copy_(at::from_blob(const_cast<double*>(values.data()), tensor.sizes(), at::kDouble));
  }
  tensor.unsafeGetTensorImpl()->bump_version();
  versions_[parameter] = version_of(tensor);
}

bool Network::edited() {
  for (std::size_t i = 0; i < parameters_.size(); ++i) {
    if (versions_[i] != version_of(tensor_of(parameters_[i].tensor))) return true;
  }
  return false;
}

const std::string* Network::edited_constant() const {
  for (const Constant& entry : constants_) {
    if (entry.version != version_of(entry.tensor)) return &entry.name;
  }
  return nullptr;
}

Handle Network::run(ModuleMethod method, const Handle& z, bool gradients) {
  const OwnMode mode(gradients);
  const at::Tensor& points = tensor_of(z);
  if (gradients) return handle_of(call(method, points.requires_grad() ? points.clone() : points));
  const at::AutoDispatchBelowADInplaceOrView plain_operators;  // skips autograd's bookkeeping
  return handle_of(call(method, points));
}

Handle Network::make(const Extents& sizes, const double* values, Dtype dtype, bool leaf) {
  const OwnMode mode(false);
  const at::Tensor tensor = at::empty(sizes, dtype == Dtype::float32 ? at::kFloat : at::kDouble);
  if (dtype == Dtype::float32) {
    std::copy_n(values, tensor.numel(), tensor.data_ptr<float>());
  } else {
    std::copy_n(values, tensor.numel(), tensor.data_ptr<double>());
  }
  return handle_of(leaf ? tensor.set_requires_grad(true) : tensor);
}

Handles Network::gradients(const Handles& outputs, const Handles& weights, const Handles& inputs,
                           bool keep) {
  std::vector<at::Tensor> roots, seeds, leaves;
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    if (!tensor_of(outputs[i]).requires_grad()) continue;
    roots.push_back(tensor_of(outputs[i]));
    seeds.push_back(tensor_of(weights[i]));
  }
  Handles results(inputs.size());
  if (roots.empty()) return results;
  for (const Handle& input : inputs) leaves.push_back(tensor_of(input));
  const OwnMode mode(true);
  // If nothing differentiates this pass, its operators can skip autograd's bookkeeping.
  std::optional<at::AutoDispatchBelowADInplaceOrView> plain_operators;
  if (!keep) plain_operators.emplace();
  std::ranges::transform(torch::autograd::grad(roots, leaves, seeds, true, keep, true),
                         results.begin(), handle_of);
  return results;
}

}  // namespace flexplore::detail
