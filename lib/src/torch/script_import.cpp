// A TorchScript file as a model. This is the only place that reads the format.

#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/passes/inliner.h>
#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/csrc/jit/runtime/interpreter.h>
#include <torch/csrc/jit/serialization/import.h>
#include <torch/version.h>

#include <algorithm>
#include <set>
#include <sstream>

#include "model/state.hpp"
#include "support/require.hpp"
#include "torch/model_file.hpp"
#include "torch/network.hpp"

namespace flexplore::detail {
namespace {

namespace jit = torch::jit;

constexpr std::size_t kZipEndRecordSize = 22;

/// What the file is, if it is not TorchScript.
const char* other_format(std::string_view bytes) {
  const auto has = [&](std::string_view text) { return bytes.find(text) != std::string::npos; };
  if (bytes.empty()) return "empty";
  if (bytes.starts_with("\x80")) return "a pickled module or state_dict, not TorchScript";
  if (!bytes.starts_with("PK")) return "not a TorchScript archive or a .pt2 archive";
  const std::size_t end_record = bytes.rfind("PK\x05\x06");
  if (end_record == std::string::npos || bytes.size() - end_record < kZipEndRecordSize) {
    return "cut off: the end of the archive is missing";
  }
  if (has("/constants.pkl") && has("/code/")) return nullptr;
  if (!has("/data.pkl")) return "a zip archive, but not TorchScript";
  return has("_forward_hooks") ? "a pickled module from torch.save, not TorchScript"
                               : "a state_dict from torch.save: weights without the model's code";
}

jit::Module parse_script(const std::string& bytes) {
  const char* format = other_format(bytes);
  if (format != nullptr) {
    refuse("the file is {}. {}", format, kHowToExport);
  }
  try {
    std::istringstream stream(bytes);
    return jit::load(stream, at::Device(at::kCPU));
  } catch (const std::exception& error) {
    refuse(
        "LibTorch {} cannot load this file, which is damaged or was saved by a newer PyTorch; "
        "export it with that version, or build against a newer LibTorch: {}",
        TORCH_VERSION, torch_cause(error));
  }
}

/// Loading moves the tensors, but a trace also names its device wherever forward makes a tensor.
void move_to_cpu(jit::Block* block) {
  for (jit::Node* node : block->nodes()) {
    for (jit::Block* inner : node->blocks()) move_to_cpu(inner);
    if (node->kind() == c10::prim::Constant &&
        node->output()->type()->kind() == c10::TypeKind::DeviceObjType) {
      node->s_(c10::attr::value, "cpu");
    }
  }
}

bool holds_floats(const jit::Value* value) {
  c10::TypePtr type = value->type();
  while (const auto list = type->cast<c10::ListType>()) type = list->getElementType();
  return type->kind() == c10::TypeKind::FloatType;
}

/// Whether the node makes a tensor in the default dtype, unless it is given one.
bool takes_default_dtype(const jit::Node* node) {
  static const std::set<std::string> always{
      "aten::zeros",    "aten::ones",     "aten::empty",        "aten::eye",
      "aten::linspace", "aten::logspace", "aten::scalar_tensor"};
  static const std::set<std::string> from_floats{"aten::tensor", "aten::as_tensor", "aten::full",
                                                 "aten::arange"};
  const std::string name = node->kind().toQualString();
  return always.contains(name) ||
         (from_floats.contains(name) && std::ranges::any_of(node->inputs(), holds_floats));
}

/// A number, or lists of numbers, as a double tensor. Null for a list that the code does not spell
/// out.
jit::Value* double_tensor(jit::Graph& graph, jit::Value* data) {
  if (data->type()->kind() == c10::TypeKind::FloatType) {
    return graph.insert(c10::aten::scalar_tensor, {data}, {{"dtype", at::kDouble}});
  }
  if (data->node()->kind() != c10::prim::ListConstruct) return nullptr;
  std::vector<jit::Value*> parts;
  for (jit::Value* entry : data->node()->inputs()) parts.push_back(double_tensor(graph, entry));
  if (parts.empty() || std::ranges::count(parts, nullptr) > 0) return nullptr;
  jit::Node* list = graph.insertNode(graph.createList(c10::TensorType::get(), parts));
  return graph.insert(c10::aten::stack, {list->output()});
}

/// The file does not say what the default dtype was, and ours belongs to the whole process.
void default_to_double(jit::Block* block) {
  for (jit::Node* node : block->nodes()) {
    for (jit::Block* inner : node->blocks()) default_to_double(inner);
    const c10::FunctionSchema* schema = takes_default_dtype(node) ? node->maybeSchema() : nullptr;
    if (schema == nullptr) continue;
    const auto dtype = schema->argumentIndexWithName("dtype");
    if (!dtype) continue;
    jit::Graph& graph = *node->owningGraph();
    const jit::WithInsertPoint before(node);
    if (node->input(*dtype)->mustBeNone()) {
      node->replaceInput(*dtype, graph.insertConstant(at::kDouble));
    }
    // torch.tensor rounds its numbers to the default dtype first, whatever dtype it is given.
    const bool from_numbers =
        node->kind() == c10::aten::tensor || node->kind() == c10::aten::as_tensor;
    if (jit::Value* exact = from_numbers ? double_tensor(graph, node->input(0)) : nullptr) {
      node->output()->replaceAllUsesWith(
          graph.insert(c10::aten::to, {exact}, {{"dtype", node->input(*dtype)}}));
    }
  }
}

/// A method that takes z, or x and u.
struct ScriptMethod {
  ScriptMethod(const jit::Method& method, bool in_double) {
    const auto& arguments = method.function().getSchema().arguments();
    for (std::size_t i = 1; i < arguments.size(); ++i) {
      if (arguments[i].default_value()) {
        defaults.push_back(*arguments[i].default_value());
      } else {
        ++tensors;
      }
    }
    // The bare interpreter has no profiling runs and no fusion, so every call is alike.
    const jit::GraphOptimizerEnabledGuard no_optimizer(false);
    const auto graph = method.graph()->copy();
    jit::Inline(*graph);
    move_to_cpu(graph->block());
    if (in_double) default_to_double(graph->block());
    code = jit::Code(graph, method.name());
  }

  [[nodiscard]] c10::IValue call(const jit::Module& module, const at::Tensor& z, int states) const {
    jit::Stack stack{module._ivalue()};
    if (tensors == 1) {
      stack.emplace_back(z);
    } else {
      stack.emplace_back(z.slice(1, 0, states));
      stack.emplace_back(z.slice(1, states));
    }
    stack.insert(stack.end(), defaults.begin(), defaults.end());
    jit::InterpreterState(code).run(stack);
    return stack.back();
  }

  jit::Code code;
  int tensors = 0;
  std::vector<c10::IValue> defaults;
};

jit::Method forward_method(const jit::Module& module) {
  const auto method = module.find_method("forward");
  if (!method) {
    refuse(
        "the file has weights but no forward method, as from torch::save; in C++ use "
        "Model::save. {}",
        kHowToExport);
  }
  return *method;
}

class ScriptModule final : public Network {
 public:
  ScriptModule(const jit::Module& module, const ModelOptions& options, bool in_double)
      : Network(options), module_(module), forward_(forward_method(module), in_double) {
    for (const jit::Module& part : module_.modules()) {
      if (part.hasattr("training")) part._ivalue()->setAttr("training", false);
    }
    for (const auto& entry : module_.named_parameters()) add_tensor(entry.name, entry.value, true);
    for (const auto& entry : module_.named_buffers()) add_tensor(entry.name, entry.value, false);
    require(forward_.tensors == 1 || forward_.tensors == 2,
            "forward takes {} arguments; expected forward(z) or forward(x, u)", forward_.tensors);
    if (const auto method = module_.find_method("observe"); method && options.observe) {
      // A method that takes or returns something else only happens to have that name.
      const auto& returns = method->function().getSchema().returns();
      observe_.emplace(*method, in_double);
      if (observe_->tensors != forward_.tensors || returns.size() != 1 ||
          returns[0].type()->kind() != c10::TypeKind::TensorType) {
        observe_.reset();
      }
    }
    require(!parameters().empty(), "{}. {}", kNothingToLearn, kHowToExport);
  }

  [[nodiscard]] std::string note() const override {
    if (!module_.hasattr(kNoteAttribute)) return {};
    const c10::IValue value = module_.attr(kNoteAttribute);
    require(value.isString(), "the attribute {} is not text", kNoteAttribute);
    return value.toStringRef();
  }

  std::string file_contents(const FileRequest& request) override {
    const std::string& note = request.note;
    const OwnMode mode(false);
    if (!note.empty()) module_.register_attribute(kNoteAttribute, c10::StringType::get(), note);
    std::ostringstream bytes;
    module_.save(bytes);
    return std::move(bytes).str();
  }

  [[nodiscard]] bool observes() const override { return observe_.has_value(); }

  at::Tensor call(ModuleMethod method, const at::Tensor& z) override {
    if (method == ModuleMethod::observe && observe_)
      return observe_->call(module_, z, states()).toTensor();
    const c10::IValue result = forward_.call(module_, z, states());
    if (!result.isTensor()) {
      refuse(
          "forward returned {}{}; expected one tensor of shape [{}, {}], one rate for each state",
          result.isTuple() ? "a tuple, " : "", result.type()->str(), z.size(0), states());
    }
    return result.toTensor();
  }

 private:
  jit::Module module_;
  ScriptMethod forward_;
  std::optional<ScriptMethod> observe_;
};

/// A double module makes its own tensors in double too, unless it can only work with floats.
std::shared_ptr<ModelState> state_from(const jit::Module& module, const ModelOptions& options) {
  const auto load = [&](bool in_double) {
    return std::make_shared<ModelState>(std::make_unique<ScriptModule>(module, options, in_double),
                                        options);
  };
  bool is_double = true;
  for (const at::Tensor& tensor : module.parameters()) {
    is_double = is_double && (!tensor.requires_grad() || tensor.scalar_type() == at::kDouble);
  }
  try {
    return load(is_double);
  } catch (const BadInput& error) {
    if (!is_double) throw;
    try {
      return load(false);
    } catch (const BadInput&) {
      throw error;
    }
  }
}

}  // namespace

std::shared_ptr<ModelState> load_script(const std::string& bytes, const ModelOptions& options) {
  return state_from(parse_script(bytes), options);
}

}  // namespace flexplore::detail
