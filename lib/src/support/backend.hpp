#pragma once

// All that the library needs from PyTorch. LibTorch implements it in torch/, and the Python package
// implements it on whichever PyTorch is installed.

#include <cstdint>
#include <exception>
#include <memory>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::detail {

struct Robot;

using Extents = std::vector<std::int64_t>;

enum class Dtype : std::uint8_t { boolean, int32, int64, float32, float64, other };

/// Where a tensor's elements lie. The offset and the strides count in elements.
struct TensorLayout {
  const void* identity = nullptr;  ///< of the tensor, not of its views
  const char* storage = nullptr;
  std::int64_t offset = 0;
  Extents sizes{}, strides{};
  Dtype dtype = Dtype::other;
  bool floating = false;

  [[nodiscard]] std::int64_t count() const {
    std::int64_t product = 1;
    for (const std::int64_t size : sizes) product *= size;
    return product;
  }

  /// The place in the storage of the element with this index in row-major order.
  [[nodiscard]] std::int64_t place_of(std::int64_t index) const {
    std::int64_t place = offset;
    for (auto axis = std::ssize(sizes) - 1; axis >= 0; index /= sizes[axis--]) {
      place += index % sizes[axis] * strides[axis];
    }
    return place;
  }
};

/// A tensor on the CPU, which it keeps alive together with its graph.
class AnyTensor {
 public:
  virtual ~AnyTensor() = default;

  [[nodiscard]] virtual TensorLayout layout() const = 0;
  [[nodiscard]] virtual std::string dtype_name() const = 0;
  /// Writes every element, in row-major order.
  virtual void read(double* values) const = 0;
};

using Handle = std::shared_ptr<const AnyTensor>;
using Handles = std::vector<Handle>;

/// An operator that PyTorch is about to run.
struct OperatorCall {
  /// None; a number or a flag; a word; integers; a tensor; tensors, of which some may be null.
  using Value = std::variant<std::monostate, double, std::string, Extents, Handle, Handles>;

  std::string name;  ///< such as "aten::add_"
  bool mutates = false;
  bool returns_alias = false;
  bool composite = false;  ///< it only calls other operators, which the sink may see instead
  bool records_gradients = true;
  /// All of them, in the order and under the names of the operator's schema.
  std::vector<std::pair<std::string, Value>> arguments{};
};

/// Is told of each operator of a forward pass.
class OperatorSink {
 public:
  virtual ~OperatorSink() = default;

  /// Returns whether it takes the operator as a whole. Then `leave` comes next, and whatever the
  /// operator calls is kept from it.
  virtual bool enter(const OperatorCall& call) = 0;
  virtual void leave(const Handles& results) = 0;
  /// Some of the pass could not be reported.
  virtual void lose(const std::string& cause) = 0;
  /// Whether reports are still of use.
  [[nodiscard]] virtual bool listens() const = 0;
};

enum class ModuleMethod : std::uint8_t { forward, observe };

/// A user's module, in eval mode, and the autograd that differentiates it.
class Backend {
 public:
  struct Parameter {
    std::string name;
    Handle tensor;
  };

  virtual ~Backend() = default;

  /// Those that require a gradient and are not empty, in the order of named_parameters().
  [[nodiscard]] virtual const std::vector<Parameter>& parameters() const = 0;
  /// That of the first parameter, which the inputs get.
  [[nodiscard]] virtual Dtype dtype() const = 0;
  virtual void read(std::size_t parameter, VectorOut values) = 0;
  /// It must not allocate.
  virtual void write(std::size_t parameter, VectorIn values) = 0;
  /// Whether someone else has changed a parameter since it was last read or written. This is asked
  /// before each use of the model, so it may also throw to stop a long call. What it then throws
  /// must not be a std::exception, which counts as a failure of the module at some point.
  [[nodiscard]] virtual bool edited() = 0;
  /// The name of a buffer or frozen parameter that has changed since construction, or null.
  [[nodiscard]] virtual const std::string* edited_constant() const { return nullptr; }

  /// Null, unless forward is this robot's equation, and the parameters are its learned ones.
  [[nodiscard]] virtual std::shared_ptr<const Robot> robot() const { return nullptr; }

  [[nodiscard]] virtual bool observes() const { return false; }
  /// The method's result for z, [N, d + m], or null if it gave none. It may overwrite a z that is
  /// not a leaf.
  virtual Handle run(ModuleMethod method, const Handle& z, bool gradients) = 0;
  /// The same with gradients, while the sink is told of each operator.
  virtual Handle watch(ModuleMethod method, const Handle& z, OperatorSink& sink) = 0;

  /// A tensor of float32 or float64, from values in row-major order. A leaf requires a gradient.
  virtual Handle make(const Extents& sizes, const double* values, Dtype dtype, bool leaf) = 0;
  /// For each input, the gradient of the sum of the weights times the outputs, or null if none of
  /// them depends on it. The graph stays, and with `keep` the results have one too.
  virtual Handles gradients(const Handles& outputs, const Handles& weights, const Handles& inputs,
                            bool keep) = 0;

  /// What a model file must know beside the module.
  struct FileRequest {
    std::string note;  ///< see Backend::note; empty for none
    bool branches;     ///< some method takes another path at other points
    bool gradients;    ///< some method itself calls autograd
    std::filesystem::path file;
  };
  virtual std::string file_contents(const FileRequest& request) = 0;
  /// The timing that came with the module, as timing_note writes it, or nothing.
  [[nodiscard]] virtual std::string note() const { return {}; }

  /// One line that says what went wrong in a call of this class.
  [[nodiscard]] virtual std::string cause_of(const std::exception& error) const {
    return error.what();
  }
};

/// Throws BadInput for sizes that no model may have.
const ModelOptions& checked(const ModelOptions& options);

/// Throws BadInput if the module cannot serve as a model.
Model model_of(std::unique_ptr<Backend> backend, const ModelOptions& options);

}  // namespace flexplore::detail
