#pragma once

// What the built-in systems share. registry/registry.hpp finds them by name.

#include <cstdint>
#include <memory>
#include <vector>

#include "systems/system.hpp"

namespace flexplore::systems {

class Probe;

/// A plant that has a rate f. By default it steps as x' = x + dt f(x, u) + sigma w, with w standard
/// normal.
class Benchmark : public System {
 public:
  struct Clip {
    int state;
    double limit;  ///< on both sides of zero
  };

  [[nodiscard]] const Description& description() const override { return description_; }
  [[nodiscard]] Vector start() const override;
  Vector advance(VectorIn x, VectorIn u, int step) override;
  bool confine(VectorOut x, int step) override;

  /// The true f(x, u).
  [[nodiscard]] virtual Vector rate(VectorIn x, VectorIn u, int step) const = 0;

  /// The fixed points of the score, if it is a mean square on a grid.
  [[nodiscard]] virtual const Probe* probe() const { return nullptr; }

 protected:
  Benchmark(Description description, double sigma, std::vector<Clip> clips, std::uint64_t seed);

  [[nodiscard]] ModelOptions model_options(Engine engine) const;
  /// For what is drawn once: initial weights, or the plant's own coefficients.
  [[nodiscard]] Generator setup_generator() const;

 private:
  Description description_;
  double sigma_;
  std::vector<Clip> clips_;
  std::uint64_t seed_;
  Generator noise_;
};

/// Compares a model with a plant at fixed points.
class Probe {
 public:
  /// `points` has one z = (x, u) in each row. Only the rates of `outputs` count.
  Probe(const Benchmark& plant, Matrix points, std::vector<int> outputs);

  /// The mean, over points and outputs, of the squared difference.
  [[nodiscard]] double mean_square(const Model& model) const;
  [[nodiscard]] const Matrix& points() const { return points_; }
  [[nodiscard]] const Matrix& truth() const { return truth_; }

 private:
  Matrix points_, truth_;
  std::vector<int> outputs_;
};

/// `count` evenly spaced values from -limit to limit.
std::vector<double> spaced(double limit, int count);
/// Every combination of one value from each axis, one in each row.
Matrix grid(const std::vector<std::vector<double>>& axes);

Shape disc(double x, double y, double radius);
Shape scenery(Shape shape);

std::unique_ptr<Benchmark> make_pendulum(std::uint64_t seed);
std::unique_ptr<Benchmark> make_physical_pendulum(std::uint64_t seed);
std::unique_ptr<Benchmark> make_cartpole(std::uint64_t seed);
std::unique_ptr<Benchmark> make_quadrotor(std::uint64_t seed);
std::unique_ptr<Benchmark> make_arm(std::uint64_t seed);
std::unique_ptr<Benchmark> make_star(std::uint64_t seed);
std::unique_ptr<Benchmark> make_chain(int links, std::uint64_t seed);
std::unique_ptr<Benchmark> make_linear(std::uint64_t seed);

// These move in continuous time, and obey `delay` steps late.
std::unique_ptr<Benchmark> make_continuous_pendulum(std::uint64_t seed, double delay);
std::unique_ptr<Benchmark> make_van_der_pol(std::uint64_t seed, double delay);
std::unique_ptr<Benchmark> make_dc_motor(std::uint64_t seed, double delay);

struct ZooPlant;
/// The plant must outlive it.
std::unique_ptr<Benchmark> make_zoo_system(const ZooPlant& plant, std::uint64_t seed);

}  // namespace flexplore::systems
