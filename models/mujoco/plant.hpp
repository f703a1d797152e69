#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "flexplore/generator.hpp"
#include "mujoco/simulator.hpp"
#include "systems/system.hpp"

namespace flexplore::systems {

/// The system that make_mujoco_system makes. It runs in episodes that each begin at start().
class MujocoPlant final : public System {
 public:
  MujocoPlant(const std::string& name_or_file, std::uint64_t seed);

  [[nodiscard]] const Description& description() const override { return description_; }
  [[nodiscard]] std::string fingerprint() const override { return simulator_.compiled(); }
  [[nodiscard]] Model make_model(Engine engine) const override;
  [[nodiscard]] Vector start() const override { return simulator_.start(); }
  /// The models of the built-in bodies know no end stop. As with the clipping of other systems,
  /// the learner sees the state without it, and confine() then applies it.
  Vector advance(VectorIn x, VectorIn u, int step) override;
  bool confine(VectorOut x, int step) override;
  double error(const Model& model, int step) override;
  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    return simulator_.draw(x);
  }

  [[nodiscard]] const Mechanism& mechanism() const { return mechanism_; }
  [[nodiscard]] int episode() const { return episode_; }
  /// The plant without its noise.
  Simulator& simulator() { return simulator_; }
  /// One step with the noise, and with the end stops.
  Simulator::Step sample(VectorIn x, VectorIn u);

 private:
  enum class Body : std::uint8_t { pendulum, cartpole, from_file };
  struct Transitions {
    Matrix points, rates;
  };

  Vector noise();
  Transitions record(int episodes, Generator generator);
  void measure_units();

  Body body_;
  std::uint64_t seed_;
  Generator generator_;
  Simulator simulator_;
  Mechanism mechanism_;
  Description description_;
  double sigma_ = 0;
  int episode_ = 200;
  std::optional<Vector> stopped_;  ///< where the end stop put the latest state
  Transitions held_out_;
};

}  // namespace flexplore::systems
