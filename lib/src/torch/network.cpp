#include "torch/network.hpp"

#include <algorithm>
#include <sstream>

#include "flexplore/generator.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kMostSensors = 10'000;

std::string shape_of(const at::Tensor& tensor) {
  std::ostringstream text;
  text << tensor.sizes();
  return text.str();
}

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

std::string cause_of(const std::exception& error) {
  const auto* torch_error = dynamic_cast<const c10::Error*>(&error);
  std::string text = torch_error != nullptr ? torch_error->what_without_backtrace() : error.what();
  // The interpreter puts its traceback first.
  if (const auto last = text.rfind("Error: "); last != std::string::npos) text.erase(0, last + 7);
  text.erase(0, text.find_first_not_of(" \n"));
  return text.substr(0, text.find('\n'));
}

void Network::add_tensor(std::string name, const at::Tensor& tensor, bool is_parameter) {
  if (!tensor.defined() || tensor.numel() == 0) return;
  require(tensor.is_cpu(), "{} is on the device {}; move the module to the CPU", name,
          tensor.device().str());
  const OwnMode mode(false);
  leave_inference_mode(tensor);
  Named entry{std::move(name), tensor, parameter_count_, version_of(tensor)};
  if (!is_parameter || !tensor.requires_grad()) {
    constants_.push_back(entry);
    return;
  }
  require(tensor.scalar_type() == at::kFloat || tensor.scalar_type() == at::kDouble,
          "{} has the dtype {}; convert the module to float or double", entry.name,
          c10::toString(tensor.scalar_type()));
  for (const Named& earlier : trainable_) {
    if (earlier.tensor.is_same(tensor)) return;
    if (earlier.tensor.is_set_to(tensor)) entry.offset = earlier.offset;
  }
  if (entry.offset == parameter_count_) {
    const double count =
        static_cast<double>(parameter_count_) + static_cast<double>(tensor.numel());
    require(count <= 1e8, "the model has more than 100,000,000 trainable parameters");
    require_memory("a model with this many parameters", count * 400);
    parameter_count_ = static_cast<int>(count);
  }
  trainable_.push_back(entry);
}

at::Tensor Network::test_points(int count) const {
  Generator generator(0);
  const at::Tensor points = at::empty({count, columns_}, at::kDouble);
  std::generate_n(points.data_ptr<double>(), points.numel(),
                  [&] { return generator.uniform(0.1, 0.9); });
  return points.to(dtype());
}

/// Without `dim`, torch.cross takes the first axis of size three. That must not be the batch.
at::Tensor Network::run_any_batch(const at::Tensor& z) {
  if (!shapes_hold_ || z.size(0) != 3) return run(z);
  return run(at::cat({z, z.slice(0, 0, 1)})).slice(0, 0, 3);
}

at::Tensor Network::checked_forward(const at::Tensor& z) {
  at::Tensor rates;
  try {
    rates = forward(z);
  } catch (const BadInput&) {
    throw;
  } catch (const std::exception& error) {
    refuse("{} failed for an input of {} ({} states, then {} inputs): {}", method_, shape_of(z),
           states_, columns_ - states_, cause_of(error));
  }
  require(rates.defined(), "{} returned an undefined tensor", method_);
  if (outputs_ == 0 && rates.dim() == 2 && rates.size(1) <= kMostSensors) {
    outputs_ = static_cast<int>(rates.size(1));
  }
  require(
      rates.dim() == 2 && rates.size(0) == z.size(0) && rates.size(1) == outputs_ && outputs_ > 0,
      "{} returned shape {} for an input of {}; expected [{}, {}], one {}", method_,
      shape_of(rates), shape_of(z), z.size(0), outputs_ > 0 ? std::to_string(outputs_) : "p",
      method_ == std::string_view("forward") ? "rate for each state" : "value for each sensor");
  require(rates.is_floating_point(), "{} returned the dtype {}; expected float or double", method_,
          c10::toString(rates.scalar_type()));
  return rates;
}

void Network::validate() {
  require(!trainable_.empty(),
          "the model has no trainable parameter, so there is nothing to learn; keep "
          "requires_grad on, and do not freeze it. {}",
          kHowToExport);
  const OwnMode mode(false);
  const at::Tensor points = test_points(4);
  const auto works_for = [&](int count) {
    try {
      return checked_forward(test_points(count)).defined();
    } catch (const BadInput&) {
      return false;
    }
  };
  differentiates_ = !works_for(1);
  at::Tensor alone;
  at::Tensor together;
  try {
    alone = checked_forward(points.slice(0, 1, 2));
    together = checked_forward(points);
  } catch (const BadInput& error) {
    for (const int count : {1, 2, 3, 4, 5, 6, 7, 8, 10, 16, 20, 32, 50, 64, 100, 128, 256}) {
      require(!works_for(count),
              "{} works for a batch of {} but not for every batch size, as when a trace has "
              "its batch size baked in; use -1 for that dimension, or script the model. {}",
              method_, count, error.what());
    }
    throw;
  }
  shapes_hold_ = true;
  for (int repeat = 0; repeat < 3; ++repeat) {
    require(at::allclose(forward(points), together, 0, 0, true),
            "{} gives different results for the same input, even in eval mode; remove its "
            "randomness or its memory (and call eval() before tracing)",
            method_);
  }
  const double size = at::nan_to_num(together, 0, 0, 0).abs().max().item<double>();
  require(at::allclose(alone, together.slice(0, 1, 2), 0, 1e-3 * size, true),
          "{} mixes the rows of a batch; each row of the result must depend on that row of z "
          "alone (and call eval() before tracing batch norm)",
          method_);
}

class Network::Observation final : public Network {
 public:
  explicit Observation(Network& owner)
      : Network({owner.states_, owner.columns_ - owner.states_}), owner_(owner) {
    outputs_ = 0;
    method_ = "observe";
    parameter_count_ = owner.parameter_count_;
    trainable_ = owner.trainable_;
    constants_ = owner.constants_;
    validate();
  }

  std::string script(bool branches, const std::string& note) override {
    return owner_.script(branches, note);
  }

 private:
  at::Tensor run(const at::Tensor& z) override { return owner_.run_observe(z); }

  Network& owner_;
};

std::unique_ptr<Source> Network::observation() {
  return observes() ? std::make_unique<Observation>(*this) : nullptr;
}

std::vector<Source::Tensor> Network::tensors() const {
  std::vector<Tensor> all;
  for (const Named& entry : trainable_) {
    all.push_back({entry.name, static_cast<int>(entry.tensor.dim()), entry.offset,
                   static_cast<int>(entry.tensor.numel())});
  }
  return all;
}

std::string Network::parameter_name(int index) const {
  const Named& owner = *std::ranges::find_if(trainable_, [&](const Named& entry) {
    return index >= entry.offset && index < entry.offset + entry.tensor.numel();
  });
  if (owner.tensor.numel() == 1) return owner.name;
  std::string place = "]";
  std::int64_t rest = index - owner.offset;
  for (std::int64_t axis = owner.tensor.dim() - 1; axis >= 0; --axis) {
    place.insert(0, (axis == 0 ? "[" : ",") + std::to_string(rest % owner.tensor.size(axis)));
    rest /= owner.tensor.size(axis);
  }
  return owner.name + place;
}

void Network::read(VectorOut theta) {
  const OwnMode mode(false);
  for (Named& entry : trainable_) {
    const at::Tensor values = entry.tensor.to(at::kCPU, at::kDouble).contiguous();
    std::copy_n(values.data_ptr<double>(), values.numel(), theta.data() + entry.offset);
    entry.version = version_of(entry.tensor);
  }
}

void Network::write(VectorIn theta) {
  for (Named& entry : trainable_) {
    const at::Tensor& tensor = entry.tensor;
    const auto values = theta.segment(entry.offset, tensor.numel());
    if (tensor.is_cpu() && tensor.scalar_type() == at::kDouble) {
      scatter<double>(values, tensor);
    } else if (tensor.is_cpu() && tensor.scalar_type() == at::kFloat) {
      scatter<float>(values, tensor);
    } else {
      const OwnMode mode(false);
      tensor.copy_(at::from_blob(const_cast<double*>(values.data()), tensor.sizes(), at::kDouble));
    }
    tensor.unsafeGetTensorImpl()->bump_version();
    entry.version = version_of(tensor);
  }
}

bool Network::edited() const {
  return std::ranges::any_of(
      trainable_, [](const Named& entry) { return entry.version != version_of(entry.tensor); });
}

const std::string* Network::edited_constant() const {
  for (const Named& entry : constants_) {
    if (entry.version != version_of(entry.tensor)) return &entry.name;
  }
  return nullptr;
}

}  // namespace flexplore::detail
