// Runs the nodes of an exported graph through the dispatcher, where autograd and the recorder see
// them as they see any other forward pass. The file may come from a much newer PyTorch.

#include "torch/pt2_operators.hpp"

#include <ATen/ATen.h>
#include <ATen/ScalarOps.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <set>

#include "support/require.hpp"

namespace flexplore::detail::pt2 {
namespace {

using c10::IValue;
using Stack = std::vector<IValue>;

IValue value_of(const Atom& atom, const Values& values) {
  if (const auto* value = std::get_if<Value>(&atom)) return values[value->number];
  if (const auto* flag = std::get_if<bool>(&atom)) return *flag;
  if (const auto* integer = std::get_if<std::int64_t>(&atom)) return *integer;
  if (const auto* real = std::get_if<double>(&atom)) return *real;
  if (const auto* word = std::get_if<std::string>(&atom)) return *word;
  if (const auto* dtype = std::get_if<DType>(&atom)) return scalar_type_of(*dtype);
  if (const auto* format = std::get_if<MemoryFormat>(&atom)) {
    constexpr std::array kFormats{at::MemoryFormat::Contiguous, at::MemoryFormat::ChannelsLast,
                                  at::MemoryFormat::ChannelsLast3d, at::MemoryFormat::Preserve};
    return kFormats.at(static_cast<std::size_t>(*format) - 1);
  }
  if (std::holds_alternative<Device>(atom)) return at::Device(at::kCPU);
  return std::holds_alternative<Strided>(atom) ? IValue(at::kStrided) : IValue();
}

c10::TypePtr without_optional(const c10::TypePtr& type) {
  const auto optional = type->cast<c10::OptionalType>();
  return optional ? optional->getElementType() : type;
}

/// The value as the type that a kernel expects, as Python's bindings would convert it.
IValue converted(const IValue& value, const c10::TypePtr& wanted) {
  using enum c10::TypeKind;
  if (value.isNone() && wanted->kind() == OptionalType) return value;
  const c10::TypeKind kind = without_optional(wanted)->kind();
  const bool number = value.isInt() || value.isDouble() || value.isBool();
  if (number && kind == TensorType) return at::native::wrapped_scalar_tensor(value.toScalar());
  if (number && kind == FloatType) return value.toScalar().toDouble();
  if (number && kind == BoolType) return value.toScalar().toBool();
  if (number && (kind == IntType || kind == SymIntType) &&
      value.toScalar().toDouble() == std::trunc(value.toScalar().toDouble())) {
    return value.toScalar().toLong();
  }
  if ((number && kind == NumberType) || (value.isTensor() && kind == TensorType) ||
      (value.isString() && kind == StringType) || (value.isDevice() && kind == DeviceObjType)) {
    return value;
  }
  throw std::invalid_argument(
      fmt::format("an argument is {}, expected {}", value.tagKind(), wanted->str()));
}

IValue argument_for(const c10::Argument& formal, const Argument& given, const Values& values) {
  const auto list = without_optional(formal.type())->cast<c10::ListType>();
  if (!given.is_list) {
    const IValue value = value_of(given.atoms[0], values);
    if (!list || value.isNone()) return converted(value, formal.type());
  }
  if (!list) throw std::invalid_argument("the argument " + given.name + " is a list");
  const c10::TypePtr& element = list->getElementType();
  c10::impl::GenericList entries(element->kind() == c10::TypeKind::SymIntType ? c10::IntType::get()
                                                                              : element);
  // A single number stands for a list of the schema's length.
  for (int copy = given.is_list ? 1 : formal.N().value_or(1); copy > 0; --copy) {
    for (const Atom& atom : given.atoms) {
      entries.push_back(converted(value_of(atom, values), element));
    }
  }
  return entries;
}

/// Keeps the results, after holding them against what the exporting PyTorch saw.
void keep(const Node& node, const Stack& returned, Values& values) {
  Stack results;
  for (const IValue& result : returned) {
    if (result.isTensorList()) {
      std::ranges::copy(result.toListRef(), std::back_inserter(results));
    } else {
      results.push_back(result);
    }
  }
  for (std::size_t i = 0; i < node.results.size(); ++i) {
    const auto& [number, dtype, sizes] = node.results[i];
    if (number < 0) continue;
    if (i >= results.size()) throw std::invalid_argument("a result is missing");
    values[number] = results[i];
    if (!dtype || !results[i].toTensor().defined()) continue;
    const at::Tensor& tensor = results[i].toTensor();
    // The further results of an operator include scratch data, which varies between versions.
    if (i == 0 && !std::ranges::equal(sizes, tensor.sizes(), [](auto expected, auto found) {
          return expected == kAnySize || expected == found;
        })) {
      throw std::invalid_argument("its result has another shape than when it was exported");
    }
    if (tensor.scalar_type() != scalar_type_of(*dtype)) {
      values[number] = tensor.to(scalar_type_of(*dtype));
    }
  }
}

/// An operator that is written out here, with its arguments as in a schema.
struct Substitute {
  std::vector<c10::Argument> arguments;
  std::function<IValue(const Stack&)> run;
};

c10::Argument optional_argument(const char* name, const c10::TypePtr& type) {
  return {name, c10::OptionalType::create(type)};
}

/// Python's arithmetic on sizes. Doubles hold any size exactly.
void add_arithmetic(std::map<std::string, Substitute>& table) {
  enum class Gives : std::uint8_t { same, real, truth };
  const auto add = [&](const std::string& name, Gives gives, double (*formula)(double, double)) {
    const auto run = [gives, formula](const Stack& in) -> IValue {
      const double result =
          formula(in[0].toScalar().toDouble(), in[1].isNone() ? 0 : in[1].toScalar().toDouble());
      if (gives == Gives::truth) return result != 0;
      if (gives == Gives::real || in[0].isDouble() || in[1].isDouble()) return result;
      if (!(std::abs(result) < 0x1p53)) throw std::invalid_argument("a size is out of range");
      return static_cast<std::int64_t>(result);
    };
    table[name] = {{{"a", c10::NumberType::get()}, optional_argument("b", c10::NumberType::get())},
                   run};
  };
  using enum Gives;
  add("_operator.add", same, [](double a, double b) { return a + b; });
  add("_operator.sub", same, [](double a, double b) { return a - b; });
  add("_operator.mul", same, [](double a, double b) { return a * b; });
  add("_operator.neg", same, [](double a, double) { return -a; });
  add("_operator.floordiv", same, [](double a, double b) { return std::floor(a / b); });
  add("_operator.mod", same, [](double a, double b) { return a - b * std::floor(a / b); });
  add("_operator.truediv", real, [](double a, double b) { return a / b; });
  add("torch.sym_max", same, [](double a, double b) { return std::max(a, b); });
  add("torch.sym_min", same, [](double a, double b) { return std::min(a, b); });
  add("_operator.eq", truth, [](double a, double b) -> double { return a == b; });
  add("_operator.ne", truth, [](double a, double b) -> double { return a != b; });
  add("_operator.lt", truth, [](double a, double b) -> double { return a < b; });
  add("_operator.le", truth, [](double a, double b) -> double { return a <= b; });
  add("_operator.gt", truth, [](double a, double b) -> double { return a > b; });
  add("_operator.ge", truth, [](double a, double b) -> double { return a >= b; });
}

IValue rms_norm(const Stack& in) {
  const at::Tensor& x = in[0].toTensor();
  std::vector<std::int64_t> axes(in[1].toListRef().size());
  std::iota(axes.begin(), axes.end(), -std::ssize(axes));
  const double rounding = x.scalar_type() == at::kDouble ? 0x1p-52 : 0x1p-23;
  const at::Tensor y =
      x * ((x * x).mean(axes, true) + (in[3].isNone() ? rounding : in[3].toDouble())).rsqrt();
  return in[2].isNone() ? y : y * in[2].toTensor();
}

IValue squeeze_dims(const Stack& in) {
  at::Tensor x = in[0].toTensor();
  std::set<std::int64_t, std::greater<>> axes;
  for (const std::int64_t axis : in[1].toIntVector())
    axes.insert(at::maybe_wrap_dim(axis, x.dim()));
  for (const std::int64_t axis : axes) x = x.squeeze(axis);
  return x;
}

/// What is not in the dispatcher, or not in that of LibTorch 1.13.
std::map<std::string, Substitute> make_substitutes() {
  const c10::TypePtr tensor = c10::TensorType::get(), integers = c10::ListType::ofInts();
  const c10::TypePtr real = c10::FloatType::get();
  std::map<std::string, Substitute> table;
  add_arithmetic(table);
  table["aten.sym_size.int"] = {
      {{"self", tensor}, {"dim", c10::IntType::get()}},
      [](const Stack& in) { return in[0].toTensor().size(in[1].toInt()); }};
  table["aten.sym_numel.default"] = {{{"self", tensor}},
                                     [](const Stack& in) { return in[0].toTensor().numel(); }};
  table["aten._assert_scalar.default"] = {
      {{"self", c10::BoolType::get()}, {"assert_msg", c10::StringType::get()}},
      [](const Stack& in) {
        if (!in[0].toBool()) throw std::invalid_argument(in[1].toStringRef());
        return IValue();
      }};
  // LibTorch 2's own has no derivative.
  table["aten.copy.default"] = {
      {{"self", tensor}, {"src", tensor}, optional_argument("non_blocking", c10::BoolType::get())},
      [](const Stack& in) { return at::empty_like(in[0].toTensor()).copy_(in[1].toTensor()); }};
  table["aten.squeeze.dims"] = {{{"self", tensor}, {"dim", integers}}, squeeze_dims};
  table["aten.rms_norm.default"] = {{{"input", tensor},
                                     {"normalized_shape", integers},
                                     optional_argument("weight", tensor),
                                     optional_argument("eps", real)},
                                    rms_norm};
  table["aten._native_batch_norm_legit_no_training.default"] = {
      {{"input", tensor},
       optional_argument("weight", tensor),
       optional_argument("bias", tensor),
       {"running_mean", tensor},
       {"running_var", tensor},
       {"momentum", real},
       {"eps", real}},
      [](const Stack& in) {
        const at::Tensor y = at::batch_norm(
            in[0].toTensor(), in[1].toOptional<at::Tensor>(), in[2].toOptional<at::Tensor>(),
            in[3].toTensor(), in[4].toTensor(), false, in[5].toDouble(), in[6].toDouble(), false);
        return std::vector{y, at::Tensor(), at::Tensor()};
      }};
  return table;
}

/// Private kernels trust their arguments, and others reach beyond the tensors they are given.
bool may_be_called(const std::string& name) {
  static const std::set<std::string> private_but_usual{
      "_to_copy",       "_softmax",     "_log_softmax",           "_unsafe_view",
      "_trilinear",     "_weight_norm", "_weight_norm_interface", "_cdist_forward",
      "_euclidean_dist"};
  if (name == "from_file" || name == "set_" || name == "set_data") return false;
  return !name.starts_with('_') || name.starts_with("__") || name.starts_with("_linalg_") ||
         private_but_usual.contains(name);
}

std::optional<c10::OperatorHandle> find_operator(const std::string& target) {
  constexpr std::string_view kNamespace = "aten.";
  const std::size_t dot = target.rfind('.');
  if (!target.starts_with(kNamespace) || dot < kNamespace.size()) return std::nullopt;
  const std::string name = target.substr(kNamespace.size(), dot - kNamespace.size());
  const std::string overload = target.substr(dot + 1);
  if (!may_be_called(name)) return std::nullopt;
  const auto found = c10::Dispatcher::singleton().findSchema(
      {"aten::" + name, overload == "default" ? "" : overload});
  return found ? std::optional(*found) : std::nullopt;
}

/// Puts a node's arguments in the order of a schema, and fills in the rest.
class Arguments {
 public:
  Arguments(const Node& node, const std::vector<c10::Argument>& formals) : formals_(formals) {
    for (const Argument& given : node.arguments) {
      require(std::ranges::count(formals, given.name, &c10::Argument::name) > 0,
              "the operator {} has no argument {:.80} in this LibTorch", node.target, given.name);
    }
    const bool makes_tensor = std::ranges::none_of(formals, [](const c10::Argument& formal) {
      return formal.type()->kind() == c10::TypeKind::TensorType;
    });
    for (const c10::Argument& formal : formals) {
      const auto given = std::ranges::find(node.arguments, formal.name(), &Argument::name);
      given_.push_back(given != node.arguments.end() ? &*given : nullptr);
      require(given_.back() != nullptr || formal.default_value() ||
                  formal.type()->kind() == c10::TypeKind::OptionalType,
              "the operator {} lacks its argument {}", node.target, formal.name());
      defaults_.push_back(formal.default_value().value_or(IValue()));
      // The default dtype was the exporting process's, and shows only in the result.
      if (formal.name() == "dtype" && makes_tensor && !node.results.empty()) {
        if (const auto& dtype = node.results[0].dtype) {
          given_.back() = nullptr;
          defaults_.back() = scalar_type_of(*dtype);
        }
      }
    }
  }

  [[nodiscard]] Stack stack(const Values& values) const {
    Stack all = defaults_;
    for (std::size_t i = 0; i < all.size(); ++i) {
      if (given_[i] != nullptr) all[i] = argument_for(formals_[i], *given_[i], values);
    }
    return all;
  }

 private:
  const std::vector<c10::Argument>& formals_;
  std::vector<const Argument*> given_;
  Stack defaults_;
};

}  // namespace

at::ScalarType scalar_type_of(DType dtype) {
  if (dtype == DType::boolean) return at::kBool;
  if (dtype == DType::bfloat16) return at::kBFloat16;
  constexpr std::array kTypes{at::kByte, at::kChar, at::kShort, at::kInt,
                              at::kLong, at::kHalf, at::kFloat, at::kDouble};
  return kTypes.at(static_cast<std::size_t>(dtype) - 1);
}

std::optional<Operation> bind(const Node& node) {
  // These restate what `keep` checks, or are hints for a compiler.
  if (node.target == "aten._assert_tensor_metadata.default" ||
      node.target == "aten.sym_constrain_range_for_size.default") {
    return [](Values& /*values*/) {};
  }
  static const std::map<std::string, Substitute> substitutes = make_substitutes();
  if (const auto found = substitutes.find(node.target); found != substitutes.end()) {
    const Substitute& substitute = found->second;
    return [&node, &substitute, arguments = Arguments(node, substitute.arguments)](Values& values) {
      keep(node, {substitute.run(arguments.stack(values))}, values);
    };
  }
  const auto handle = find_operator(node.target);
  if (!handle) return std::nullopt;
  return [&node, handle = *handle,
          arguments = Arguments(node, handle->schema().arguments())](Values& values) {
    Stack stack = arguments.stack(values);
    handle.callBoxed(&stack);
    keep(node, stack, values);
  };
}

}  // namespace flexplore::detail::pt2
