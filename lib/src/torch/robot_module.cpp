// A robot file as a model. Its module runs the robot's graph, one scalar at a time.

#include "model/state.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"
#include "torch/network.hpp"

namespace flexplore::detail {
namespace {

at::Tensor result_of(const RobotOutline::Operation& operation,
                     const std::vector<at::Tensor>& values) {
  const auto& [name, first, second, p, q] = operation;
  if (name == "constant") return at::scalar_tensor(p, at::kDouble);
  const at::Tensor &a = values[first], &b = values[second];
  if (name == "mul") return a * b;
  if (name == "add") return a + b;
  if (name == "sub") return a - b;
  if (name == "affine") return a * p + q;
  if (name == "square") return a * a;
  if (name == "div") return a / b;
  if (name == "clamp") return a.clamp(p, q);
  if (name == "greater") return (a > b).to(at::kDouble);
  if (name == "maximum") return at::maximum(a, b);
  if (name == "minimum") return at::minimum(a, b);
  return name == "sin" ? a.sin() : name == "cos" ? a.cos() : a.exp();
}

class RobotModule final : public Network {
 public:
  RobotModule(MujocoParser parser, std::shared_ptr<const Robot> robot, RobotOutline outline,
              const ModelOptions& sizes)
      : Network(sizes),
        parser_(std::move(parser)),
        robot_(std::move(robot)),
        outline_(std::move(outline)) {
    for (const auto& [name, values] : outline_.tensors) {
      const at::Tensor tensor = at::tensor(values, at::kDouble).squeeze().clone();
      add_tensor(name, tensors_.emplace_back(tensor.set_requires_grad(true)), true);
    }
  }

  [[nodiscard]] std::shared_ptr<const Robot> robot() const override { return robot_; }
  [[nodiscard]] std::string note() const override { return outline_.note; }

  std::string file_contents(const FileRequest& request) override {
    std::vector<double> theta;
    for (const at::Tensor& tensor : tensors_)
      std::copy_n(tensor.data_ptr<double>(), tensor.numel(), std::back_inserter(theta));
    return robot_contents(*robot_, parser_, Vector::Map(theta.data(), std::ssize(theta)),
                          request.note, request.file);
  }

  at::Tensor call(ModuleMethod /*method*/, const at::Tensor& z) override {
    std::vector<at::Tensor> values = z.unbind(1), rates;
    for (const at::Tensor& tensor : tensors_)
      std::ranges::copy(tensor.reshape(-1).unbind(), std::back_inserter(values));
    for (const RobotOutline::Operation& operation : outline_.program)
      values.push_back(result_of(operation, values));
    for (const int rate : outline_.rates) rates.push_back(values[rate].expand(z.size(0)));
    return at::stack(rates, 1);
  }

 private:
  MujocoParser parser_;
  std::shared_ptr<const Robot> robot_;
  RobotOutline outline_;
  std::vector<at::Tensor> tensors_;
};

}  // namespace

Model robot_model(const MujocoParser& parser, const std::filesystem::path& file,
                  const RobotOptions& options, ModelOptions sizes) {
  const OwnMode mode(true);
  const std::shared_ptr<const Robot> robot = read_robot(parser, file, options);
  RobotOutline outline = outline_of(*robot);
  if (sizes.states == 0) sizes.states = static_cast<int>(outline.start.size());
  if (sizes.inputs == 0) sizes.inputs = static_cast<int>(outline.actuators.size());
  sizes.engine = options.engine;
  try {
    return model_of(std::make_unique<RobotModule>(parser, robot, std::move(outline), sizes), sizes);
  } catch (const BadInput& error) {
    refuse("{}: {}", file.string(), error.what());
  }
}

}  // namespace flexplore::detail
