#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "compiled/derivatives.hpp"
#include "compiled/graph.hpp"
#include "support/backend.hpp"

namespace flexplore::detail {

constexpr const char* kNothingToLearn =
    "the model has no trainable parameter, so there is nothing to learn; keep requires_grad on, "
    "and do not freeze it";

struct Recording {
  /// Absent if even the dependence of the outputs on the parameters is unknown.
  std::optional<Graph> graph;
  /// Why the graph cannot be run. It may still show the sparsity.
  std::string obstacle;
  bool branches = false;        ///< the forward pass takes another path at other points
  bool rough = false;           ///< PyTorch computes some of it in float
  bool hides_matrices = false;  ///< the graph does not show what is done with some learned matrix
};

/// Repeatable points in (0.1, 0.9), where most models are defined.
Matrix probe_points(int count, int columns);
/// The matrix as a tensor of the same shape, in the module's dtype.
Handle make_rows(Backend& backend, MatrixIn values, bool leaf = false);
/// The first rows of a tensor with this many columns. Null counts as zero.
Matrix rows_of(const Handle& tensor, Eigen::Index rows, Eigen::Index columns);

/// One method of the user's module, as a function of z and theta.
class Source {
 public:
  /// A trainable tensor, and its place in theta. Tied ones share a place.
  struct Tensor {
    std::string name;
    Extents shape;
    int offset, size;
  };

  /// Throws BadInput unless the method is a deterministic map from each row of z to a row of
  /// numbers: for forward, d rates. The back end must outlive it.
  Source(Backend& backend, ModuleMethod method, const ModelOptions& options);

  [[nodiscard]] Backend& backend() const { return backend_; }
  /// The values in a row of the result.
  [[nodiscard]] int outputs() const { return outputs_; }
  /// The method itself calls autograd, as a Hamiltonian network does.
  [[nodiscard]] bool differentiates() const { return differentiates_; }

  [[nodiscard]] const std::vector<Tensor>& tensors() const { return tensors_; }
  [[nodiscard]] int parameter_count() const { return parameter_count_; }
  [[nodiscard]] std::string parameter_name(int index) const;
  [[nodiscard]] bool single_precision() const { return backend_.dtype() == Dtype::float32; }
  void read(VectorOut theta);
  void write(VectorIn theta);

  /// The points as the method takes them. The tensor may have a further row.
  [[nodiscard]] Handle input_for(MatrixIn points, bool leaf) const;
  Handle run(const Handle& z, bool gradients) {
    return backend_.run(method_, z, gradients || differentiates_);
  }

  Recording record();
  std::unique_ptr<Derivatives> make_autograd_engine(const Sparsity& sparsity);

  /// Runs `call`. If that throws, `failure` says why.
  template <class Call>
  auto watch(const Call& call) {
    try {
      return call();
    } catch (const std::exception& error) {
      failure = backend_.cause_of(error);
      if (failure.empty()) failure = "an error without a message";
      throw;
    }
  }

  /// Why the autograd engine last threw. Whoever reports it clears it.
  std::string failure;

 private:
  /// Null unless the method is a robot's equation, which needs neither checks nor a recording.
  [[nodiscard]] const Robot* known_robot() const;
  void place_parameters();
  Matrix checked_run(MatrixIn points);
  void validate();
  [[nodiscard]] const char* method_name() const {
    return method_ == ModuleMethod::forward ? "forward" : "observe";
  }

  Backend& backend_;
  ModuleMethod method_;
  int states_, columns_;
  int outputs_;  ///< 0 until the first call of observe has shown it
  int parameter_count_ = 0;
  bool differentiates_ = false;
  std::vector<Tensor> tensors_;
};

}  // namespace flexplore::detail
