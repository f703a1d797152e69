#pragma once

#include <ATen/ATen.h>
#include <c10/core/InferenceMode.h>

#include <string>
#include <vector>

#include "support/backend.hpp"

namespace flexplore::detail {

/// Gives our calls ordinary tensors and the wanted grad mode, whatever mode the caller is in.
class OwnMode {
 public:
  explicit OwnMode(bool gradients) : gradients_(gradients) {}

 private:
  c10::InferenceMode inference_{false};
  at::AutoGradMode gradients_;
};

/// PyTorch 2.16 has no torch.jit.script, so messages name the Python package's function first.
constexpr const char* kHowToExport =
    "Export the model in Python with flexplore.export(model, path, states=d, inputs=m), or, if "
    "your PyTorch has it, with torch.jit.script(model).save(path)";

/// The string attribute in which a TorchScript module keeps Backend::note.
constexpr const char* kNoteAttribute = "flexplore_timing";

/// The first line of a LibTorch error that says what went wrong.
std::string torch_cause(const std::exception& error);

/// Null for an undefined tensor.
Handle handle_of(const at::Tensor& tensor);
const at::Tensor& tensor_of(const Handle& handle);

/// The back end on LibTorch: what a C++ module and a model file have in common.
class Network : public Backend {
 public:
  [[nodiscard]] int states() const { return states_; }
  [[nodiscard]] int columns() const { return columns_; }
  /// The method's result for z, which it may overwrite, in the caller's grad mode.
  virtual at::Tensor call(ModuleMethod method, const at::Tensor& z) = 0;

  [[nodiscard]] const std::vector<Parameter>& parameters() const override { return parameters_; }
  [[nodiscard]] Dtype dtype() const override;
  void read(std::size_t parameter, VectorOut values) override;
  void write(std::size_t parameter, VectorIn values) override;
  [[nodiscard]] bool edited() override;
  [[nodiscard]] const std::string* edited_constant() const override;
  Handle run(ModuleMethod method, const Handle& z, bool gradients) override;
  Handle watch(ModuleMethod method, const Handle& z, OperatorSink& sink) override;
  Handle make(const Extents& sizes, const double* values, Dtype dtype, bool leaf) override;
  Handles gradients(const Handles& outputs, const Handles& weights, const Handles& inputs,
                    bool keep) override;
  [[nodiscard]] std::string cause_of(const std::exception& error) const override {
    return torch_cause(error);
  }

 protected:
  explicit Network(const ModelOptions& options)
      : states_(options.states), columns_(options.states + options.inputs) {}

  void add_tensor(std::string name, const at::Tensor& tensor, bool is_parameter);

 private:
  struct Constant {
    std::string name;
    at::Tensor tensor;
    std::int64_t version;
  };

  int states_, columns_;
  std::vector<Parameter> parameters_;
  std::vector<std::int64_t> versions_;  ///< of the parameters, when they were last read or written
  std::vector<Constant> constants_;
};

}  // namespace flexplore::detail
