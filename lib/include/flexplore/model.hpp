#pragma once

#include <concepts>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/timing.hpp"
#include "flexplore/types.hpp"

namespace at {
class Tensor;
}
namespace torch::nn {
class Module;
}

namespace flexplore {

/// How a model's derivatives are computed.
enum class Engine : std::uint8_t {
  automatic,  ///< compiled if that agrees with autograd, otherwise autograd
  autograd,   ///< LibTorch's double backward: any twice differentiable module
  compiled,   ///< the recorded forward pass on vector kernels; throws if that is not possible
};

struct ModelOptions {
  int states = 0;  ///< d
  int inputs = 0;  ///< m; only fit takes a model with none
  Engine engine = Engine::automatic;
  bool observe = true;  ///< use the module's method of that name, if it has one
  /// These tensors, or entries, are physical constants, and these a network's weights. The role of
  /// any other is guessed from how the module uses it.
  std::vector<std::string> physical{};
  std::vector<std::string> weights{};
};

class Model;

namespace detail {
struct ModelState;
ModelState& state_of(const Model& model);
class Backend;
Model model_of(std::unique_ptr<Backend> backend, const ModelOptions& options);
Model model_of(std::shared_ptr<ModelState> state);
}  // namespace detail

/// The dynamics dx/dt = f(z, theta) with z = (x, u): d states, m inputs and n parameters.
///
/// A Model is a handle: its copies share one module and one workspace, so use them from one thread
/// at a time. theta holds the parameters that require a gradient, in the order of
/// named_parameters(). The module always has the current theta, in its own dtype, and runs in eval
/// mode during our calls. Every method throws BadInput for a wrong size.
class Model {
 public:
  /// Wraps a module with forward(z), [N, d + m] -> [N, d], or forward(x, u). A method `observe`
  /// with the same arguments, -> [N, p], gives what p sensors read.
  /// Throws BadInput if the module cannot serve as a model.
  template <class Module>
  Model(const std::shared_ptr<Module>& module, const ModelOptions& options)
      : Model(module, forward_of(module.get(), options.states),
              observe_of(module.get(), options.states), options) {}

  /// The same for a module holder, such as torch::nn::Sequential.
  template <class Holder>
    requires requires { typename Holder::ContainedType; }
  Model(const Holder& holder, const ModelOptions& options) : Model(holder.ptr(), options) {}

  /// Loads a TorchScript file, or a .pt2 archive from torch.export.save, onto the CPU. Such a file
  /// is a program: load only trusted ones.
  Model(const std::filesystem::path& file, const ModelOptions& options);

  /// A model for a plant of which nothing is known: a linear state-space part plus a small network.
  /// It takes its scales and its linear start from the first data that fit or an Explorer gives it.
  /// Measured states keep their units.
  static Model network(const ModelOptions& options);
  /// The same without the network.
  static Model linear(const ModelOptions& options);

  /// Writes the model with its current weights and timing, atomically: as a .pt2 archive if it came
  /// from one, and otherwise as TorchScript, whatever the file's name.
  void save(const std::filesystem::path& file) const;

  /// What the latest Explorer or fit used, or what the file said. Whatever is given no integrator
  /// or delay takes these.
  [[nodiscard]] const std::optional<Timing>& timing() const;

  [[nodiscard]] int states() const;
  [[nodiscard]] int inputs() const;
  [[nodiscard]] int parameter_count() const;
  /// p, or 0 without `observe`.
  [[nodiscard]] int outputs() const;

  /// The engine in use, never `automatic`, and why it is not the compiled one (empty if it is).
  [[nodiscard]] Engine engine() const;
  [[nodiscard]] const std::string& engine_reason() const;

  [[nodiscard]] const Vector& parameters() const;
  /// Throws BadInput for a value that is not finite in the module's dtype.
  void set_parameters(VectorIn theta);
  /// For example "net.0.weight[2,1]".
  [[nodiscard]] std::string parameter_name(int index) const;
  /// It is decided when the model is made, and is the same on either engine.
  [[nodiscard]] Role role(int index) const;
  /// The tensors that have this role, as ModelOptions takes them. Of a tensor that has both roles,
  /// the entries.
  [[nodiscard]] std::vector<std::string> names_with(Role role) const;

  /// f(x, u).
  [[nodiscard]] Vector rate(VectorIn x, VectorIn u) const {
    Vector result(states());
    rate_into(x, u, result);
    return result;
  }

  // The derivative interface, for policies, learners and controllers. With the compiled engine
  // none of it allocates. `points` is N x (d + m), one z in each row.

  /// rates (N x d) = f at each point.
  void predict(MatrixIn points, MatrixOut rates) const;

  /// Returns the mean of (f - targets)^2 over all N x d entries, and its gradient in theta.
  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient) const;

  /// rate = f(z), and slopes (d x k) = df/dz times directions ((d + m) x k).
  void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) const;

  /// jacobian (d x n) = V = df/dtheta at z.
  void parameter_jacobian(VectorIn z, MatrixOut jacobian) const;

  /// V at each point, packed as Information takes it: n x (N r), with r columns for each point.
  /// They are the rows of V, but outputs that share no parameters may share a column, and an output
  /// without parameters has none.
  void features(MatrixIn points, MatrixOut features) const;

  /// The features at z, followed by their derivative along each of k directions ((d + m) x k):
  /// n x ((1 + k) r). These are the mixed second derivatives d2f/dz dtheta.
  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) const;

  /// r, which is at most d.
  [[nodiscard]] int feature_width() const;

  /// Holds every derivative at z against central differences, and returns the largest relative
  /// error. Expect 1e-6 for a double module and 1e-2 for a float one, away from kinks.
  [[nodiscard]] double check_derivatives(VectorIn z) const;

 private:
  using Forward = std::function<void(const at::Tensor& z, at::Tensor& rates)>;
  friend detail::ModelState& detail::state_of(const Model& model);
  friend Model detail::model_of(std::unique_ptr<detail::Backend> backend,
                                const ModelOptions& options);
  friend Model detail::model_of(std::shared_ptr<detail::ModelState> state);

  Model() = default;
  Model(std::shared_ptr<torch::nn::Module> module, Forward forward, Forward observe,
        const ModelOptions& options);
  void rate_into(VectorIn x, VectorIn u, VectorOut rate) const;

  template <class Module>
  static Forward forward_of(Module* module, int states) {
    return [module, states](const auto& z, auto& rates) {
      const auto call = [&] {
        if constexpr (requires { module->forward(z); }) {
          return module->forward(z);
        } else {
          return module->forward(z.slice(1, 0, states), z.slice(1, states));
        }
      };
      if constexpr (std::is_same_v<decltype(call()), std::remove_cvref_t<decltype(z)>>) {
        rates = call();
      } else {
        throw BadInput("forward returned a tuple or a list; expected one tensor of shape [N, " +
                       std::to_string(states) + "], one rate for each state");
      }
    };
  }

  /// Empty unless `observe` takes what forward takes, and returns a tensor.
  template <class Module, class Tensor = at::Tensor>
  static Forward observe_of(Module* module, int states) {
    if constexpr (requires(const Tensor& z) {
                    module->forward(z);
                    { module->observe(z) } -> std::same_as<Tensor>;
                  }) {
      return [module](const Tensor& z, Tensor& outputs) { outputs = module->observe(z); };
    } else if constexpr (requires(const Tensor& z) {
                           module->forward(z, z);
                           { module->observe(z, z) } -> std::same_as<Tensor>;
                         }) {
      return [module, states](const Tensor& z, Tensor& outputs) {
        outputs = module->observe(z.slice(1, 0, states), z.slice(1, states));
      };
    } else {
      return {};
    }
  }

  std::shared_ptr<detail::ModelState> state_;
};

}  // namespace flexplore
