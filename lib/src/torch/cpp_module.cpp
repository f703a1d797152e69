// A torch::nn::Module as a model.

#include <torch/nn/module.h>

#include "model/state.hpp"
#include "support/require.hpp"
#include "torch/network.hpp"
#include "torch/script_export.hpp"

namespace flexplore::detail {
namespace {

using ModuleForward = std::function<void(const at::Tensor& z, at::Tensor& rates)>;

class CppModule final : public Network {
 public:
  CppModule(std::shared_ptr<torch::nn::Module> module, ModuleForward forward, ModuleForward observe,
            const ModelOptions& options)
      : Network(options),
        module_(std::move(module)),
        forward_(std::move(forward)),
        observe_(std::move(observe)) {
    parts_.emplace_back(module_, false);
    for (auto& part : module_->modules(false)) parts_.emplace_back(std::move(part), false);
    for (const auto& entry : module_->named_parameters()) {
      add_tensor(entry.key(), entry.value(), true);
    }
    for (const auto& entry : module_->named_buffers())
      add_tensor(entry.key(), entry.value(), false);
  }

  std::string file_contents(const FileRequest& request) override {
    require(!request.branches,
            "the module branches on a tensor's value, which a TorchScript file cannot record from "
            "C++; use torch::where, or keep the weights with torch::save");
    return export_script(*module_, *this, request);
  }

  [[nodiscard]] bool observes() const override { return static_cast<bool>(observe_); }

  at::Tensor call(ModuleMethod method, const at::Tensor& z) override {
    const EvalMode mode(*this);
    at::Tensor result;
    (method == ModuleMethod::forward ? forward_ : observe_)(z, result);
    return result;
  }

 private:
  /// Puts the module in eval mode, and gives each part its own mode back afterwards.
  class EvalMode {
   public:
    explicit EvalMode(CppModule& owner) : owner_(owner) {
      for (auto& [part, training] : owner_.parts_) training = part->is_training();
      owner_.module_->eval();
    }
    EvalMode(const EvalMode&) = delete;
    EvalMode& operator=(const EvalMode&) = delete;
    ~EvalMode() {
      for (auto& [part, training] : owner_.parts_) {
        if (part->is_training() != training) part->train(training);
      }
    }

   private:
    CppModule& owner_;
  };

  std::shared_ptr<torch::nn::Module> module_;
  ModuleForward forward_, observe_;
  std::vector<std::pair<std::shared_ptr<torch::nn::Module>, bool>> parts_;  ///< parents first
};

}  // namespace
}  // namespace flexplore::detail

flexplore::Model::Model(std::shared_ptr<torch::nn::Module> module, Forward forward, Forward observe,
                        const ModelOptions& options) {
  detail::require(module != nullptr, "the module is null");
  state_ = std::make_shared<detail::ModelState>(
      std::make_unique<detail::CppModule>(std::move(module), std::move(forward),
                                          options.observe ? std::move(observe) : nullptr,
                                          detail::checked(options)),
      options);
}
