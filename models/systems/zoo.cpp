// The zoo's plants as systems. Each is learned by the same plain network, in raw units.

#include <torch/torch.h>

#include "flexplore/modules/mlp.hpp"
#include "systems/benchmark.hpp"
#include "zoo/samples.hpp"

namespace flexplore::systems {
namespace {

constexpr int kZooUnits = 16;
constexpr int kByHandIterations = 1000;

torch::Tensor tensor_of(Matrix values) {
  return torch::from_blob(values.data(), {values.cols(), values.rows()}, torch::kDouble)
      .t()
      .clone();
}

class Zoo : public Benchmark {
 public:
  Zoo(const ZooPlant& plant, std::uint64_t seed)
      : Benchmark(describe(plant), 0, {}, seed), plant_(plant) {}

  [[nodiscard]] Vector start() const override { return plant_.start(); }
  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    return plant_.rate(x, u);
  }
  Vector advance(VectorIn x, VectorIn u, int /*step*/) override { return plant_.advance(x, u); }

  [[nodiscard]] Model make_model(Engine engine) const override {
    Generator generator = setup_generator();
    return {network(generator), model_options(engine)};
  }

  double error(const Model& model, int /*step*/) override {
    Matrix predicted = tests().rates;
    model.predict(tests().points, predicted);
    return relative_error(tests(), predicted);
  }

  /// It shares nothing with the library: LibTorch's L-BFGS fits the network.
  double error_by_hand(int steps) override {
    Generator generator = setup_generator();
    const auto net = network(generator);
    generator = Generator(generator.below(1 << 30));
    const ZooSamples run = sample_run(plant_, {kZooHold, false}, steps, generator);
    const torch::Tensor z = tensor_of(run.points), rates = tensor_of(run.rates);
    const auto standardised = [](const torch::Tensor& values, const torch::Tensor& like) {
      return (values - like.mean(0)) / like.std({0}, false).clamp_min(1e-300);
    };
    const torch::Tensor inputs = standardised(z, z), targets = standardised(rates, rates);
    torch::optim::LBFGS optimizer(net->parameters(), torch::optim::LBFGSOptions(1)
                                                         .max_iter(kByHandIterations)
                                                         .history_size(20)
                                                         .tolerance_change(0)
                                                         .line_search_fn("strong_wolfe"));
    optimizer.step([&] {
      optimizer.zero_grad();
      torch::Tensor loss = torch::mse_loss(net->forward(inputs), targets);
      loss.backward();
      return loss;
    });
    const torch::Tensor outputs = net->forward(standardised(tensor_of(tests().points), z));
    const torch::Tensor columns =
        (outputs * rates.std({0}, false) + rates.mean(0)).t().contiguous();
    return relative_error(tests(), Eigen::Map<const Matrix>(columns.data_ptr<double>(),
                                                            columns.size(1), columns.size(0)));
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn /*x*/, int /*step*/) const override { return {}; }

 private:
  static Description describe(const ZooPlant& plant) {
    Description about{.name = plant.name,
                      .states = {},
                      .inputs = {},
                      .options = {.dt = plant.dt},
                      .steps = kZooSteps,
                      .error_meaning = "square error of the change of state, over its variance",
                      .needs_euler = "its score is that of the network's own step",
                      .has_by_hand = true};
    for (const ZooPlant::State& state : plant.states) about.states.push_back(state.name);
    for (const auto& [name, low, high] : plant.inputs) {
      about.inputs.push_back(name);
      about.options.limits.input_min.push_back(low);
      about.options.limits.input_max.push_back(high);
    }
    return about;
  }

  [[nodiscard]] std::shared_ptr<modules::Mlp> network(const Generator& generator) const {
    const ModelOptions sizes = model_options(Engine::automatic);
    return std::make_shared<modules::Mlp>(
        std::vector{sizes.states + sizes.inputs, kZooUnits, sizes.states}, modules::Scales{},
        generator);
  }

  const ZooSamples& tests() {
    if (!tests_) tests_ = test_samples(plant_);
    return *tests_;
  }

  const ZooPlant& plant_;
  std::optional<ZooSamples> tests_;
};

}  // namespace

std::unique_ptr<Benchmark> make_zoo_system(const ZooPlant& plant, std::uint64_t seed) {
  return std::make_unique<Zoo>(plant, seed);
}

}  // namespace flexplore::systems
