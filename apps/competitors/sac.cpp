#include <array>
#include <cmath>
#include <numbers>

#include "competitors/competitors.hpp"
#include "competitors/network.hpp"

namespace flexplore::competitors {
namespace {

using Batch = Network::Batch;
using Values = Eigen::ArrayXXf;

constexpr int kSacBatch = 64;
constexpr int kWarmUp = 100;  // steps of uniform inputs
constexpr float kSacRate = 1e-3F;
constexpr float kDiscount = 0.99F;
constexpr float kTargetShare = 0.01F;
constexpr double kCostUnit = 400;  // the cost of hanging

systems::Mechanism with_all_positions(systems::Mechanism mechanism) {
  for (auto& joint : mechanism.joints) joint.position_matters = true;  // the cost depends on them
  return mechanism;
}

Batch stacked(const Batch& top, const Batch& bottom) {
  Batch both(top.rows() + bottom.rows(), top.cols());
  both << top, bottom;
  return both;
}

class Sac final : public swingup::Agent {
 public:
  Sac(const swingup::Task& task, std::uint64_t seed, int width)
      : task_(task),
        mechanism_(with_all_positions(task.mechanism)),
        observed_(mechanism_.observed()),
        inputs_(mechanism_.inputs()),
        generator_(seed, 32),
        actor_({observed_, width, width, 2 * inputs_}, Network::Hidden::relu, generator_),
        critics_{make_critic(width), make_critic(width)},
        targets_(critics_) {}

  Vector step(VectorIn x, const std::optional<swingup::Transition>& latest) override {
    if (latest) {
      const auto reward = static_cast<float>(-task_.cost_at(latest->next, latest->u) / kCostUnit);
      replay_.emplace_back(2 * observed_ + inputs_ + 1) << observe(latest->x),
          latest->u.cast<float>(), observe(latest->next), reward;
    }
    if (replay_.size() < kWarmUp) {
      return Vector::NullaryExpr(inputs_, [&] { return generator_.uniform(-1, 1); });
    }
    update();
    return sample(observe(x)).inputs.matrix().cast<double>();
  }

  swingup::Pilot pilot() override {
    return [this](VectorIn x) -> Vector {
      return actor_.forward(observe(x)).topRows(inputs_).array().tanh().matrix().cast<double>();
    };
  }

 private:
  /// inputs = tanh(mean + spread), with spread normal and a log deviation between -5 and 1.
  struct Sample {
    Values inputs, spread, log_deviation_slope, log_density;
  };

  Network make_critic(int width) {
    return {{observed_ + inputs_, width, width, 1}, Network::Hidden::relu, generator_};
  }

  [[nodiscard]] Batch observe(VectorIn x) const {
    Batch observation(observed_, 1);
    int i = 0;
    mechanism_.observe(x, [&](double value) { observation(i++) = static_cast<float>(value); });
    return observation;
  }

  Sample sample(const Batch& observations) {
    const Values output = actor_.forward(observations);
    const Values squashed = (output.bottomRows(inputs_) + 0.5F).tanh();
    const Values log_deviation = 3 * squashed - 2;
    const Values noise = Values::NullaryExpr(
        inputs_, output.cols(), [&] { return static_cast<float>(generator_.normal()); });
    const Values spread = log_deviation.exp() * noise;
    const Values inputs = (output.topRows(inputs_) + spread).tanh();
    const Values log_density = -noise.square() / 2 - log_deviation -
                               std::log(2 * std::numbers::pi_v<float>) / 2 -
                               (1 + 1e-6F - inputs.square()).log();
    return {inputs, spread, 3 * (1 - squashed.square()), log_density.colwise().sum()};
  }

  void update() {
    Batch batch(replay_[0].size(), kSacBatch);
    for (auto column : batch.colwise()) {
      column = replay_[generator_.below(static_cast<int>(replay_.size()))];
    }
    update_critics(batch);
    update_actor(batch.topRows(observed_));
  }

  /// Episodes end only by the clock, so every transition has a future.
  void update_critics(const Batch& batch) {
    const Batch next = batch.middleRows(observed_ + inputs_, observed_);
    const Sample then = sample(next);
    const Batch future = stacked(next, then.inputs);
    const Values value = targets_[0].forward(future).cwiseMin(targets_[1].forward(future)).array() -
                         std::exp(log_temperature_) * then.log_density;
    const Batch goal = batch.bottomRows(1) + kDiscount * value.matrix();
    for (int i = 0; i < 2; ++i) {
      const Batch& estimate = critics_[i].forward(batch.topRows(observed_ + inputs_));
      critics_[i].descend((estimate - goal) / kSacBatch, kSacRate);
      targets_[i].approach(critics_[i], kTargetShare);
    }
  }

  /// Minimises temperature log density - the lower critic, through the sampled inputs.
  void update_actor(const Batch& observations) {
    const float temperature = std::exp(log_temperature_);
    const Sample now = sample(observations);
    const Batch points = stacked(observations, now.inputs);
    const Values first =
        (critics_[0].forward(points).array() < critics_[1].forward(points).array()).cast<float>();
    const Values value_slope =
        (critics_[0].input_gradient(first) + critics_[1].input_gradient(1 - first))
            .bottomRows(inputs_);
    const Values mean_slope =
        2 * temperature * now.inputs - value_slope * (1 - now.inputs.square());
    const Values deviation_slope =
        (mean_slope * now.spread - temperature) * now.log_deviation_slope;
    actor_.descend(stacked(mean_slope, deviation_slope) / kSacBatch, kSacRate);
    // The temperature steers the entropy to -1 for each input.
    log_temperature_ += kSacRate * (now.log_density.mean() - static_cast<float>(inputs_));
  }

  const swingup::Task& task_;
  systems::Mechanism mechanism_;
  int observed_, inputs_;
  Generator generator_;
  Network actor_;
  std::array<Network, 2> critics_, targets_;
  float log_temperature_ = -2;
  std::vector<Eigen::VectorXf> replay_;  ///< observation, input, next observation, reward
};

}  // namespace

std::unique_ptr<swingup::Agent> make_sac(const swingup::Task& task, std::uint64_t seed, int width) {
  return std::make_unique<Sac>(task, seed, width);
}

}  // namespace flexplore::competitors
