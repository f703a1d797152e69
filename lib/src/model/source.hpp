#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "compiled/graph.hpp"
#include "model/derivatives.hpp"

namespace flexplore::detail {

struct Recording {
  /// Absent if even the dependence of the outputs on the parameters is unknown.
  std::optional<Graph> graph;
  /// Why the graph cannot be run. It may still show the sparsity.
  std::string obstacle;
  bool branches = false;  ///< the forward pass takes another path at other points
};

/// The user's module, as code without LibTorch sees it.
class Source {
 public:
  virtual ~Source() = default;

  [[nodiscard]] virtual int parameter_count() const = 0;
  [[nodiscard]] virtual std::string parameter_name(int index) const = 0;
  [[nodiscard]] virtual bool single_precision() const = 0;

  virtual void read(VectorOut theta) = 0;
  virtual void write(VectorIn theta) = 0;
  /// Whether someone else has changed the trainable parameters since the last read or write.
  [[nodiscard]] virtual bool edited() const = 0;
  /// The name of a buffer or frozen parameter that has changed since construction, or null.
  [[nodiscard]] virtual const std::string* edited_constant() const = 0;

  virtual Recording record() = 0;
  virtual std::unique_ptr<Derivatives> make_autograd_engine(const Sparsity& sparsity) = 0;
  /// The contents of a TorchScript file.
  virtual std::string script(bool branches) = 0;
};

using ModuleForward = std::function<void(const at::Tensor& z, at::Tensor& rates)>;

/// Both throw BadInput if the module cannot serve as a model.
std::unique_ptr<Source> wrap_module(std::shared_ptr<torch::nn::Module> module,
                                    ModuleForward forward, const ModelOptions& options);
std::unique_ptr<Source> load_script(const std::filesystem::path& file, const ModelOptions& options);

}  // namespace flexplore::detail
