// An archive from torch.export as a model.

#include <fmt/format.h>
#include <torch/version.h>

#include <cstring>
#include <map>
#include <set>
#include <tuple>

#include "support/require.hpp"
#include "torch/model_file.hpp"
#include "torch/network.hpp"
#include "torch/pt2_operators.hpp"

namespace flexplore::detail::pt2 {
namespace {

/// The stored tensors. Those that shared memory when they were saved share it again.
class Tensors {
 public:
  /// Takes the payloads out of the archive.
  explicit Tensors(Archive& archive) {
    for (const auto& [name, bytes] : std::exchange(archive.payloads, {})) {
      const at::Tensor& memory = memory_[name] = at::empty({std::ssize(bytes)}, at::kByte);
      if (!bytes.empty()) std::memcpy(memory.data_ptr(), bytes.data(), bytes.size());
    }
  }

  const at::Tensor& of(const Stored& stored) {
    at::Tensor& tensor = made_[{stored.payload, stored.offset, stored.value.sizes, stored.strides}];
    if (tensor.defined()) return tensor;
    tensor = at::empty({0}, scalar_type_of(stored.value.dtype.value()));
    tensor.set_(memory_.at(stored.payload).storage(), stored.offset, stored.value.sizes,
                stored.strides);
    require(!stored.trainable || tensor.is_floating_point(),
            "the archive is damaged: the parameter {} is not real", stored.name);
    tensor.set_requires_grad(stored.trainable);
    return tensor;
  }

  [[nodiscard]] std::string_view bytes(const std::string& payload) const {
    const at::Tensor& memory = memory_.at(payload);
    return {static_cast<const char*>(memory.data_ptr()), memory.nbytes()};
  }

 private:
  std::map<std::string, at::Tensor> memory_;
  std::map<std::tuple<std::string, std::int64_t, Sizes, Sizes>, at::Tensor> made_;
};

/// A program that can be run on any batch.
class Method {
 public:
  Method(const Program& program, const Archive& archive, Tensors& tensors,
         const ModelOptions& options)
      : program_(program), start_(program.value_count) {
    widths_ = program.inputs.size() == 1 ? Sizes{options.states + options.inputs}
                                         : Sizes{options.states, options.inputs};
    for (std::size_t i = 0; i < widths_.size(); ++i) {
      const std::int64_t width = program.inputs[i].sizes[1];
      require(width == kAnySize || width == widths_[i],
              "the model was exported for {} of shape [N, {}]; expected [N, {}], for {} states and "
              "{} inputs",
              widths_.size() == 1 ? "z"
              : i == 0            ? "x"
                                  : "u",
              width, widths_[i], options.states, options.inputs);
    }
    for (const Stored& stored : program.stored) start_[stored.value.number] = tensors.of(stored);
    std::set<std::string> unknown;
    for (const Node& node : program.nodes) {
      if (std::optional<Operation> operation = pt2::bind(node)) {
        operations_.push_back(std::move(*operation));
      } else if (unknown.size() < 10) {
        unknown.insert(node.target.substr(0, 80));
      }
    }
    require(unknown.empty(),
            "unknown operator{} {}: the file is from PyTorch {}, and this flexplore runs the "
            "public ATen operators of LibTorch {}. Saving program.run_decompositions() may help",
            unknown.size() == 1 ? "" : "s", fmt::join(unknown, ", "), archive.torch_version,
            TORCH_VERSION);
  }

  /// Rows are independent, so a batch that is too large is split, and a small one is padded.
  [[nodiscard]] at::Tensor call(const at::Tensor& z) const {
    const std::int64_t rows = z.size(0);
    if (rows > program_.most_rows) {
      std::vector<at::Tensor> parts;
      for (std::int64_t first = 0; first < rows; first += program_.most_rows) {
        parts.push_back(call(z.slice(0, first, first + program_.most_rows).clone()));
      }
      return at::cat(parts);
    }
    if (rows >= program_.fewest_rows) return run(z);
    const at::Tensor padding = z.slice(0, 0, 1).expand({program_.fewest_rows - rows, -1});
    const at::Tensor result = run(at::cat({z, padding}));
    return result.dim() > 0 && result.size(0) == program_.fewest_rows ? result.slice(0, 0, rows)
                                                                      : result;
  }

 private:
  [[nodiscard]] at::Tensor run(const at::Tensor& z) const {
    Values values = start_;
    for (std::size_t i = 0; i < widths_.size(); ++i) {
      const Described& input = program_.inputs[i];
      // The graph was made for contiguous examples, and may take views that need that.
      values[input.number] = z.narrow(1, i == 0 ? 0 : widths_[0], widths_[i])
                                 .to(scalar_type_of(input.dtype.value()))
                                 .contiguous();
    }
    for (std::size_t i = 0; i < operations_.size(); ++i) {
      try {
        operations_[i](values);
      } catch (const std::exception& error) {
        throw std::runtime_error(program_.nodes[i].target + ": " + torch_cause(error));
      }
    }
    return values[program_.output].toTensor();
  }

  const Program& program_;
  Values start_;
  Sizes widths_;
  std::vector<Operation> operations_;
};

class ExportedModule final : public Network {
 public:
  ExportedModule(std::string bytes, const ModelOptions& options)
      : Network(options),
        bytes_(std::move(bytes)),
        archive_(read_archive(bytes_)),
        tensors_(archive_),
        forward_(archive_.forward, archive_, tensors_, options) {
    for (const Stored& stored : archive_.forward.stored) {
      add_tensor(stored.name, tensors_.of(stored), stored.trainable);
    }
    if (archive_.observe && options.observe) {
      observe_.emplace(*archive_.observe, archive_, tensors_, options);
    }
  }

  [[nodiscard]] std::string note() const override { return archive_.note; }

  std::string file_contents(const FileRequest& request) override {
    std::map<std::string, std::string_view> learned;
    for (const Stored& stored : archive_.forward.stored) {
      if (stored.trainable) learned[stored.payload] = tensors_.bytes(stored.payload);
    }
    return rewrite_archive(bytes_, archive_, std::move(learned), request.note);
  }

  [[nodiscard]] bool observes() const override { return observe_.has_value(); }

  at::Tensor call(ModuleMethod method, const at::Tensor& z) override {
    return (method == ModuleMethod::observe && observe_ ? *observe_ : forward_).call(z);
  }

 private:
  std::string bytes_;
  Archive archive_;
  Tensors tensors_;
  Method forward_;
  std::optional<Method> observe_;
};

}  // namespace
}  // namespace flexplore::detail::pt2

std::shared_ptr<flexplore::detail::ModelState> flexplore::detail::load_exported(
    std::string bytes, const ModelOptions& options) {
  return std::make_shared<ModelState>(
      std::make_unique<pt2::ExportedModule>(std::move(bytes), options), options);
}
