#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "compiled/derivatives.hpp"
#include "compiled/graph.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

struct Recording {
  /// Absent if even the dependence of the outputs on the parameters is unknown.
  std::optional<Graph> graph;
  /// Why the graph cannot be run. It may still show the sparsity.
  std::string obstacle;
  bool branches = false;  ///< the forward pass takes another path at other points
  bool rough = false;     ///< PyTorch computes some of it in float
};

/// The user's module, as code without LibTorch sees it.
class Source {
 public:
  /// A trainable tensor, and its place in theta.
  struct Tensor {
    std::string name;
    int dimensions, offset, size;
  };

  virtual ~Source() = default;

  /// The values in a row of the result.
  [[nodiscard]] virtual int outputs() const = 0;
  /// The method `observe` as a source of its own, on the same tensors, or null. It must not outlive
  /// this one.
  virtual std::unique_ptr<Source> observation() = 0;

  [[nodiscard]] virtual std::vector<Tensor> tensors() const = 0;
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
  /// The contents of a model file, which also keeps `note` unless that is empty.
  virtual std::string script(bool branches, const std::string& note) = 0;
  /// The note of the file that this came from.
  [[nodiscard]] virtual std::string note() const { return {}; }

  /// Why the autograd engine last threw. Whoever reports it clears it.
  std::string failure;
};

}  // namespace flexplore::detail
