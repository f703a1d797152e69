#pragma once

#include <ATen/ATen.h>
#include <c10/core/InferenceMode.h>

#include <string>
#include <utility>
#include <vector>

#include "model/source.hpp"

namespace flexplore::detail {

/// Gives our calls ordinary tensors and the wanted grad mode, whatever mode the caller is in.
class OwnMode {
 public:
  explicit OwnMode(bool gradients) : gradients_(gradients) {}

 private:
  c10::InferenceMode inference_{false};
  at::AutoGradMode gradients_;
};

/// PyTorch 2.16 has no torch.jit.script, so messages name the Python client's function first.
constexpr const char* kHowToExport =
    "Export the model in Python with flexplore.export(model, path, states=d, inputs=m), or, if "
    "your PyTorch has it, with torch.jit.script(model).save(path)";

/// The string attribute in which a TorchScript module keeps Source::note.
constexpr const char* kNoteAttribute = "flexplore_timing";

/// The first line of a LibTorch error that says what went wrong.
std::string cause_of(const std::exception& error);

/// What a C++ module and a TorchScript module have in common: named tensors and a forward pass.
class Network : public Source {
 public:
  struct Named {
    std::string name;
    at::Tensor tensor;
    int offset = 0;  ///< in theta; tied parameters share one
    std::int64_t version = 0;
  };

  /// Rates for z ([N, d + m]), in eval mode. z stays as it is.
  at::Tensor forward(const at::Tensor& z) { return consume(z.clone()); }
  /// The same for a z that the module may overwrite.
  at::Tensor consume(const at::Tensor& z) {
    const at::AutoGradMode mode(differentiates_ || at::GradMode::is_enabled());
    if (at::GradMode::is_enabled()) return run_any_batch(z);
    const at::AutoDispatchBelowADInplaceOrView plain_operators;  // skips autograd's bookkeeping
    return run_any_batch(z);
  }

  /// Runs `call`. If that throws, `failure` says why.
  template <class Call>
  auto watch(const Call& call) {
    try {
      return call();
    } catch (const std::exception& error) {
      failure = cause_of(error);
      if (failure.empty()) failure = "an error without a message";
      throw;
    }
  }

  /// The same with gradients on.
  template <class Call>
  auto differentiate(const Call& call) {
    const OwnMode mode(true);
    return watch(call);
  }

  [[nodiscard]] int states() const { return states_; }
  [[nodiscard]] int columns() const { return columns_; }
  [[nodiscard]] at::ScalarType dtype() const { return trainable_[0].tensor.scalar_type(); }
  [[nodiscard]] const std::vector<Named>& trainable() const { return trainable_; }
  /// Repeatable points in (0.1, 0.9), where most models are defined.
  [[nodiscard]] at::Tensor test_points(int count) const;

  [[nodiscard]] int outputs() const override { return outputs_; }
  std::unique_ptr<Source> observation() override;
  [[nodiscard]] std::vector<Tensor> tensors() const override;
  [[nodiscard]] int parameter_count() const override { return parameter_count_; }
  [[nodiscard]] std::string parameter_name(int index) const override;
  [[nodiscard]] bool single_precision() const override { return dtype() == at::kFloat; }
  void read(VectorOut theta) override;
  void write(VectorIn theta) override;
  [[nodiscard]] bool edited() const override;
  [[nodiscard]] const std::string* edited_constant() const override;
  Recording record() override;
  std::unique_ptr<Derivatives> make_autograd_engine(const Sparsity& sparsity) override;

 protected:
  explicit Network(const ModelOptions& options)
      : states_(options.states), columns_(options.states + options.inputs), outputs_(states_) {}

  void add_tensor(std::string name, const at::Tensor& tensor, bool is_parameter);
  /// Throws BadInput unless this is a deterministic map from each row of z to d rates.
  void validate();

 private:
  class Observation;

  virtual at::Tensor run(const at::Tensor& z) = 0;
  [[nodiscard]] virtual bool observes() const { return false; }
  virtual at::Tensor run_observe(const at::Tensor& /*z*/) { return {}; }
  at::Tensor run_any_batch(const at::Tensor& z);
  at::Tensor checked_forward(const at::Tensor& z);

  int states_, columns_;
  int outputs_;  ///< 0 until the first call of observe has shown it
  const char* method_ = "forward";
  int parameter_count_ = 0;
  bool differentiates_ = false;  ///< forward itself calls autograd, as a Hamiltonian network does
  bool shapes_hold_ = false;     ///< forward is known to give a row for each row
  std::vector<Named> trainable_, constants_;
};

}  // namespace flexplore::detail
