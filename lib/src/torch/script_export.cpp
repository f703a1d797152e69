#include "torch/script_export.hpp"

#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/frontend/tracer.h>
#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/nn/module.h>

#include <sstream>

#include "model/source.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

namespace jit = torch::jit;

/// A TorchScript module with the same tree of tensors, and no methods yet.
jit::Module mirror(const torch::nn::Module& module,
                   const std::shared_ptr<jit::CompilationUnit>& unit) {
  jit::Module copy(c10::QualifiedName("__torch__.flexplore.Module"), unit, true);
  copy.register_attribute("training", c10::BoolType::get(), false);
  for (const auto& entry : module.named_parameters(false)) {
    if (entry.value().defined()) copy.register_parameter(entry.key(), entry.value(), false);
  }
  for (const auto& entry : module.named_buffers(false)) {
    if (entry.value().defined()) copy.register_buffer(entry.key(), entry.value());
  }
  for (const auto& child : module.named_children()) {
    copy.register_module(child.key(), mirror(*child.value(), unit));
  }
  return copy;
}

at::Tensor probe_for(Network& network, int rows) {
  return tensor_of(make_rows(network, probe_points(rows, network.columns())));
}

std::string name_of_method(ModuleMethod method) {
  return method == ModuleMethod::forward ? "forward" : "observe";
}

/// Adds the network's pass to the script, under this name.
void trace(jit::Module& script, Network& network, ModuleMethod method, const std::string& name,
           int rows) {
  const auto traced = jit::tracer::trace(
      {probe_for(network, rows)},
      [&](const jit::Stack& in) -> jit::Stack {
        return {network.call(method, in[0].toTensor().clone())};
      },
      [](const at::Tensor&) { return std::string(); }, true, false, &script, {"z"});
  script.type()->addMethod(script._ivalue()->compilation_unit()->create_function(
      script.type()->name()->qualifiedName() + "." + name, traced.first->graph));
}

bool reproduces(const jit::Module& script, Network& network, ModuleMethod method) {
  try {
    for (const int rows : {1, 5}) {
      const at::Tensor z = probe_for(network, rows) * 3 - 1;
      const at::Tensor expected = network.call(method, z.clone());
      const at::Tensor found = script.get_method(name_of_method(method))({z}).toTensor();
      if (found.sizes() != expected.sizes() || !at::allclose(found, expected, 1e-4, 1e-6, true)) {
        return false;
      }
    }
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

/// In C++ z.size(0) is a plain integer, which a trace bakes in. Such a file goes row by row.
bool add_method(jit::Module& script, Network& network, ModuleMethod method, bool by_rows) {
  const std::string name = name_of_method(method);
  trace(script, network, method, by_rows ? name + "_row" : name, by_rows ? 1 : 4);
  if (by_rows) {
    script.define(
        fmt::format("def {0}(self, z: Tensor) -> Tensor:\n"
                    "    return torch.cat([self.{0}_row(row) for row in z.split(1)])\n",
                    name));
  }
  return reproduces(script, network, method);
}

jit::Module script_of(const torch::nn::Module& module, Network& network) {
  for (const bool by_rows : {false, true}) {
    jit::Module script = mirror(module, std::make_shared<jit::CompilationUnit>());
    if (add_method(script, network, ModuleMethod::forward, by_rows) &&
        (!network.observes() || add_method(script, network, ModuleMethod::observe, by_rows))) {
      return script;
    }
  }
  refuse("its trace gives other results");
}

}  // namespace

std::string export_script(const torch::nn::Module& module, Network& network,
                          const Backend::FileRequest& request) {
  const std::string& note = request.note;
  const OwnMode mode(request.gradients);
  const jit::GraphOptimizerEnabledGuard no_optimizer(false);
  std::ostringstream bytes;
  try {
    jit::Module script = script_of(module, network);
    if (!note.empty()) script.register_attribute(kNoteAttribute, c10::StringType::get(), note);
    script.save(bytes);
  } catch (const std::exception& error) {
    refuse("the module cannot be saved as TorchScript: {}", torch_cause(error));
  }
  return std::move(bytes).str();
}

}  // namespace flexplore::detail
