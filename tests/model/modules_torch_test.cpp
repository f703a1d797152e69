// C++ modules as users write them. Files made in Python are tested in programs/.

#include <torch/csrc/jit/python/update_graph_executor_opt.h>

#include "model/sketch.hpp"
#include "support/test.hpp"

namespace modules_test {

using flexplore::Engine;
using flexplore::Explorer;
using test::Matrix;
using test::Model;
using test::Sketch;
using test::Tensor;
using test::Vector;
namespace nn = torch::nn;

const Vector kState{{0.1, -0.2, 0.3}};
const Vector kInput{{0.4}};

void explore(const Model& model, int steps = 10) {
  Explorer explorer(model, {.dt = 0.1, .gamma = 1});
  test::Run{[](const Vector& x, const Vector& u) -> Vector { return u.replicate(3, 1) - x; },
            kState, 0.1}
      .explore(explorer, steps);
}

template <class Module>
Vector module_rate(Module& module) {
  const Tensor z = torch::tensor({{0.1, -0.2, 0.3, 0.4}}, torch::kDouble);
  const Tensor rate = module.forward(z.to(module.parameters()[0].dtype())).to(torch::kDouble);
  return Eigen::Map<Vector>(rate.data_ptr<double>(), 3);
}

TEST_CASE("the module holds the learned weights after every step, in its own dtype") {
  for (const auto dtype : {torch::kFloat, torch::kDouble}) {
    for (const Engine engine : {Engine::compiled, Engine::autograd}) {
      const auto module = std::make_shared<Sketch>(test::plain, dtype);
      const Vector before = module_rate(*module);
      const Tensor frozen = module->frozen.clone();
      const Model model = test::wrap(module, engine);
      CHECK(module_rate(*module) == before);
      explore(model);
      CHECK((module->gain.scalar_type() == dtype));
      CHECK(test::relative_error(module_rate(*module), before) > 0.01);
      CHECK(test::relative_error(module_rate(*module), model.rate(kState, kInput)) < 1e-5);
      CHECK(module->frozen.equal(frozen));
      CHECK_FALSE(module->first->weight.grad().defined());
    }
  }
}

TEST_CASE("weights that the user writes are taken in, and a changed buffer is not ignored") {
  const auto module =
      std::make_shared<Sketch>([](Sketch& s, const Tensor& z) { return s.net(z) + s.offset; });
  const Model model = test::wrap(module);
  const torch::NoGradGuard no_grad;
  module->second->bias.add_(1);
  CHECK(test::relative_error(model.rate(kState, kInput), module_rate(*module)) < 1e-12);
  module->offset.add_(1);
  CHECK_REFUSED("offset changed", model.rate(kState, kInput));
}

TEST_CASE("a Sequential with dropout and batch norm runs in eval mode, and keeps its own mode") {
  nn::Sequential net(nn::Linear(4, 6), nn::BatchNorm1d(6), nn::ReLU(nn::ReLUOptions(true)),
                     nn::Dropout(0.5), nn::Linear(6, 3));
  const Model model(net, {.states = 3, .inputs = 1});
  CHECK_MESSAGE(model.engine() == Engine::compiled, model.engine_reason());
  explore(model);
  CHECK(net[3]->is_training());
  net->eval();
  CHECK(test::relative_error(module_rate(*net), model.rate(kState, kInput)) < 1e-5);
}

struct TwoArguments : nn::Module {
  nn::Linear layer = register_module("layer", nn::Linear(3, 3));
  nn::Linear tied = register_module("tied", layer);
  Tensor forward(const Tensor& x, const Tensor& u) { return tied(layer(x).tanh()) * u; }
};

TEST_CASE("forward(x, u) works, and tied weights count once") {
  const auto module = std::make_shared<TwoArguments>();
  module->to(torch::kDouble);
  const Model model(module, {3, 1, Engine::compiled});
  CHECK(model.parameter_count() == 12);
  CHECK(model.check_derivatives(Vector{{0.1, 0.2, 0.3, 0.4}}) < 1e-6);
}

TEST_CASE("a forward pass may write into its argument") {
  for (const Engine engine : {Engine::compiled, Engine::autograd}) {
    const Model model =
        test::sketch([](Sketch& s, const Tensor& z) { return s.net(z.mul_(2)); }, engine);
    CHECK(model.check_derivatives(Vector{{0.1, 0.2, 0.3, 0.4}}) < 1e-6);
  }
}

struct TupleOutput : nn::Module {
  nn::Linear layer = register_module("layer", nn::Linear(4, 3));
  std::tuple<Tensor, Tensor> forward(const Tensor& z) { return {layer(z), z}; }
};

TEST_CASE("a module that cannot be a model is refused with the cause") {
  CHECK_REFUSED("tuple", Model(std::make_shared<TupleOutput>(), {3, 1}));
  CHECK_REFUSED("shape [1, 2] for an input of [1, 4]; expected [1, 3]",
                Model(nn::Linear(4, 2), {3, 1}));
  CHECK_REFUSED("forward failed for an input of [1, 4]", Model(nn::Linear(5, 3), {3, 1}));
  CHECK_REFUSED("no trainable parameter", Model(nn::Tanh(), {3, 1}));
  CHECK_REFUSED("states is 0", Model(nn::Linear(4, 3), {0, 4}));
  CHECK_REFUSED("null", Model(std::shared_ptr<Sketch>(), {3, 1}));
  CHECK_REFUSED("nothing to learn",
                test::sketch([](Sketch&, const Tensor& z) { return z.slice(1, 1); }));
  CHECK_REFUSED("different results", test::sketch([](Sketch& s, const Tensor& z) {
                  return s.net(z + torch::rand_like(z));
                }));
  CHECK_REFUSED("mixes the rows",
                test::sketch([](Sketch& s, const Tensor& z) { return s.net(z - z.mean(0)); }));
  CHECK_REFUSED("batch size baked in",
                test::sketch([](Sketch& s, const Tensor& z) { return s.net(z.view({8, 4})); }));
}

TEST_CASE("the caller may be inside NoGradGuard or InferenceMode") {
  const auto learned = [](Engine engine) {
    const Model model = test::sketch(test::plain, engine);
    explore(model, 4);
    return Vector(model.parameters());
  };
  for (const Engine engine : {Engine::compiled, Engine::autograd}) {
    const Vector expected = learned(engine);
    {
      const torch::NoGradGuard guard;
      CHECK(learned(engine) == expected);
    }
    const c10::InferenceMode guard;
    CHECK(learned(engine) == expected);
  }
}

TEST_CASE("a saved module loads with its learned weights and names, for any batch size") {
  const Sketch::Forward baked = [](Sketch& s, const Tensor& z) {
    const Tensor out = torch::zeros({z.size(0), 3}, z.options());
    out.slice(1, 1).copy_(s.net(z).slice(1, 1) * s.offset[0]);
    return out;
  };
  for (const Sketch::Forward& pass : {Sketch::Forward(test::plain), baked}) {
    const Model model = test::sketch(pass);
    explore(model);
    const test::Folder folder;
    model.save(folder / "model.pt");
    const Model loaded(folder / "model.pt", {3, 1});
    CHECK_MESSAGE(loaded.engine() == Engine::compiled, loaded.engine_reason());
    CHECK(loaded.parameters() == model.parameters());
    CHECK(loaded.parameter_name(20) == model.parameter_name(20));
    CHECK(test::relative_error(loaded.rate(kState, kInput), model.rate(kState, kInput)) < 1e-12);
  }
}

TEST_CASE("the process's seed, thread count and JIT switch are left alone") {
  const auto module = std::make_shared<Sketch>(test::plain);
  const int threads = torch::get_num_threads();
  torch::manual_seed(5);
  const Tensor expected = torch::rand({3});
  torch::manual_seed(5);
  const test::Folder folder;
  test::wrap(module).save(folder / "model.pt");
  explore(Model(folder / "model.pt", {3, 1, Engine::autograd}));
  CHECK(torch::rand({3}).equal(expected));
  CHECK(torch::get_num_threads() == threads);
  CHECK(torch::jit::getGraphExecutorOptimize());
}

TEST_CASE("with a given regularization, Adam follows torch::optim::Adam on a batch never padded") {
  const auto module = std::make_shared<Sketch>(test::plain);
  const auto twin = std::make_shared<Sketch>(test::plain);
  Explorer explorer(
      test::wrap(module),
      {.dt = 0.1, .gamma = 2, .learner = flexplore::learner::Adam{0.05, 9}, .regularization = 1});
  torch::optim::Adam adam(twin->parameters(), 0.05);
  std::vector<Tensor> points;
  std::vector<Tensor> rates;
  Vector x = kState;
  Vector u = explorer.step(x);
  for (int t = 0; t < 9; ++t) {
    const Vector rate = u.replicate(3, 1) - x;
    points.push_back(torch::tensor({x[0], x[1], x[2], u[0]}, torch::kDouble));
    rates.push_back(torch::tensor({rate[0], rate[1], rate[2]}, torch::kDouble));
    adam.zero_grad();
    torch::mse_loss(twin->forward(torch::stack(points)), torch::stack(rates)).backward();
    adam.step();
    x += 0.1 * rate;
    u = explorer.step(x);
  }
  CHECK(test::relative_error(module_rate(*module), module_rate(*twin)) < 1e-9);
}

}  // namespace modules_test
