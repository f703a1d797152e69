#include <cmath>
#include <memory>

#include "flexplore/flexplore.hpp"
#include "flexplore/modules/control_affine.hpp"
#include "flexplore/modules/fourier_features.hpp"
#include "flexplore/modules/linear_model.hpp"
#include "flexplore/modules/matrix_model.hpp"
#include "flexplore/modules/mlp.hpp"
#include "model/state.hpp"
#include "support/test.hpp"

namespace modules_test {

using namespace flexplore;
using namespace flexplore::modules;

torch::Tensor points(int count, int width) {
  Generator generator(7);
  return modules::detail::drawn({count, width}, [&] { return generator.normal(); });
}

torch::Tensor doubles(const std::vector<double>& values) {
  return torch::tensor(values, torch::kDouble);
}

TEST_CASE("an MLP equals LibTorch's layers with the same weights") {
  const Mlp net({3, 5, 2});
  torch::nn::Sequential layers(torch::nn::Linear(3, 5), torch::nn::Tanh(), torch::nn::Linear(5, 2));
  layers->to(torch::kDouble);
  const torch::NoGradGuard no_grad;
  for (int i = 0; i < 4; ++i) layers->parameters()[i].copy_(net.parameters()[i]);
  CHECK(net.forward(points(6, 3)).allclose(layers->forward(points(6, 3))));
}

TEST_CASE("an MLP's weights are uniform within 1 / sqrt(fan in), from its generator alone") {
  const auto weights = [](int seed, int global_seed) {
    torch::manual_seed(global_seed);
    return Mlp({100, 100}, {}, Generator(seed)).parameters()[0];
  };
  CHECK(weights(1, 1).equal(weights(1, 2)));
  CHECK_FALSE(weights(1, 1).equal(weights(2, 1)));
  CHECK(weights(1, 1).abs().max().item<double>() <= 0.1);
  CHECK(weights(1, 1).std().item<double>() * std::sqrt(3) / 0.1 ==
        doctest::Approx(1).epsilon(0.01));
}

TEST_CASE("scales change a network's units and nothing else") {
  const Scales scales{.input = {1e3, 1e-3, 5}, .output = {1e-2, 7}};
  const torch::Tensor z = points(4, 3);
  const torch::Tensor scaled = z * doubles(scales.input);
  CHECK(Mlp({3, 4, 2}, scales)
            .forward(scaled)
            .allclose(Mlp({3, 4, 2}).forward(z) * doubles(scales.output)));
  CHECK(ControlAffine(2, 1, {4}, scales)
            .forward(scaled)
            .allclose(ControlAffine(2, 1, {4}).forward(z) * doubles(scales.output)));
}

TEST_CASE("a control-affine model is affine in each input, with a gain that is not zero") {
  const ControlAffine net(2, 2, {6});
  const auto at = [&](double first, double second) {
    return net.forward(doubles({0.3, -0.4, first, second}).unsqueeze(0));
  };
  CHECK(at(2, -3).allclose(at(0, 0) + 2 * (at(1, 0) - at(0, 0)) - 3 * (at(0, 1) - at(0, 0))));
  CHECK_FALSE(at(1, 0).allclose(at(0, 0)));
  CHECK_FALSE(at(1, 0).allclose(at(0, 1)));
}

TEST_CASE("Fourier features approach the Gaussian kernel") {
  const std::vector<double> bandwidths{2, 0.5};
  const torch::Tensor z = points(5, 2);
  const torch::Tensor phi = FourierFeatures(1, 20000, bandwidths).phi(z);
  const torch::Tensor gaps = (z.unsqueeze(0) - z.unsqueeze(1)) / doubles(bandwidths);
  const torch::Tensor kernel = (-gaps.square().sum(2) / 2).exp();
  CHECK((phi.mm(phi.t()) - kernel).abs().max().item<double>() < 0.03);
}

TEST_CASE("least squares on Fourier features learns a nonlinear plant") {
  const Model model(std::make_shared<FourierFeatures>(1, 40, std::vector{1.0, 3.0}),
                    {.states = 1, .inputs = 1});
  Explorer explorer(
      model,
      {.dt = 0.3, .gamma = 2, .policy = policy::Random{}, .learner = learner::LeastSquares{}});
  Vector x = Vector::Zero(1);
  for (int t = 0; t < 400; ++t) x[0] += 0.3 * (explorer.step(x)[0] - 2 * std::sin(x[0]));
  CHECK(model.rate(Vector::Constant(1, 0.7), Vector::Constant(1, 0.5))[0] ==
        doctest::Approx(0.5 - 2 * std::sin(0.7)).epsilon(0.01));
}

TEST_CASE("every ready-made module compiles, and matrix models share one Gram block") {
  const ModelOptions sizes{.states = 2, .inputs = 1, .engine = Engine::compiled};
  const Scales scales{.input = {2, 3, 4}, .output = {5, 6}};
  const auto sine = [](const torch::Tensor& z) { return z.sin(); };
  const auto rows = [](const torch::Tensor& z) { return torch::stack({z, z.cos()}, 1); };
  const std::vector<Model> models{
      {std::make_shared<MatrixModel>(2, 3, sine), sizes},
      {std::make_shared<FourierFeatures>(2, 5, scales.input), sizes},
      {std::make_shared<Mlp>(std::vector{3, 4, 2}, scales), sizes},
      {std::make_shared<ControlAffine>(2, 1, std::vector{4}, scales), sizes},
      {std::make_shared<LinearModel>(3, rows), sizes}};
  for (const Model& model : models) CHECK(model.check_derivatives(Vector{{0.1, -0.2, 0.3}}) < 1e-5);
  CHECK(flexplore::detail::sparsity_of(models[0]).blocks.at(1).same_as == 0);
  CHECK(flexplore::detail::sparsity_of(models[1]).blocks.at(1).same_as == 0);
}

TEST_CASE("modules refuse bad sizes and scales") {
  CHECK_REFUSED("at least two widths", Mlp({3}));
  CHECK_REFUSED("a width is 0", Mlp({3, 0, 2}));
  CHECK_REFUSED("scales.input has 1 values, expected 3", Mlp({3, 2}, {.input = {1}}));
  CHECK_REFUSED("must be positive", ControlAffine(1, 1, {}, {.output = {0}}));
  CHECK_REFUSED("bandwidths", FourierFeatures(1, 4, {}));
}

}  // namespace modules_test
