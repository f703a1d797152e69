#include "systems/benchmark.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::systems {
namespace {

// The explorer gets the same seed, so these differ from its streams.
constexpr std::uint64_t kNoiseStream = 101;
constexpr std::uint64_t kSetupStream = 102;

}  // namespace

void require_suitable(const Description& about, const Options& options) {
  const Integrator integrator = options.integrator.value_or(Integrator::euler);
  detail::require(about.needs_euler.empty() || integrator == Integrator::euler,
                  "{} cannot take the integrator {}: {}", about.name, detail::name_of(integrator),
                  about.needs_euler);
}

Benchmark::Benchmark(Description description, double sigma, std::vector<Clip> clips,
                     std::uint64_t seed)
    : description_(std::move(description)),
      sigma_(sigma),
      clips_(std::move(clips)),
      seed_(seed),
      noise_(seed, kNoiseStream) {}

Vector Benchmark::start() const { return Vector::Zero(std::ssize(description_.states)); }

Vector Benchmark::advance(VectorIn x, VectorIn u, int step) {
  Vector next = x + description_.options.dt * rate(x, u, step);
  if (sigma_ > 0) {
    for (double& value : next) value += sigma_ * noise_.normal();
  }
  return next;
}

bool Benchmark::confine(VectorOut x, int /*step*/) {
  bool changed = false;
  for (const auto& [state, limit] : clips_) {
    changed = changed || std::abs(x[state]) > limit;
    x[state] = std::clamp(x[state], -limit, limit);
  }
  return changed;
}

ModelOptions Benchmark::model_options(Engine engine) const {
  return {.states = static_cast<int>(description_.states.size()),
          .inputs = static_cast<int>(description_.inputs.size()),
          .engine = engine};
}

Generator Benchmark::setup_generator() const { return Generator(seed_, kSetupStream); }

Probe::Probe(const Benchmark& plant, Matrix points, std::vector<int> outputs)
    : points_(std::move(points)),
      truth_(points_.rows(), std::ssize(plant.description().states)),
      outputs_(std::move(outputs)) {
  const Eigen::Index states = truth_.cols();
  for (Eigen::Index i = 0; i < points_.rows(); ++i) {
    const Vector z = points_.row(i);
    truth_.row(i) = plant.rate(z.head(states), z.tail(z.size() - states), 0);
  }
}

double Probe::mean_square(const Model& model) const {
  constexpr Eigen::Index kChunk = 1024;  // bounds the memory that a wide network needs
  Matrix rates(std::min(kChunk, truth_.rows()), truth_.cols());
  double sum = 0;
  for (Eigen::Index first = 0; first < truth_.rows(); first += kChunk) {
    const Eigen::Index count = std::min(kChunk, truth_.rows() - first);
    model.predict(points_.middleRows(first, count), rates.topRows(count));
    for (const int k : outputs_) {
      sum += (rates.col(k).head(count) - truth_.col(k).segment(first, count)).squaredNorm();
    }
  }
  return sum / static_cast<double>(truth_.rows() * std::ssize(outputs_));
}

std::vector<double> spaced(double limit, int count) {
  std::vector<double> values(count);
  for (int i = 0; i < count; ++i) values[i] = limit * (2.0 * i / (count - 1) - 1);
  return values;
}

Matrix grid(const std::vector<std::vector<double>>& axes) {
  Eigen::Index count = 1;
  for (const auto& axis : axes) count *= std::ssize(axis);
  Matrix points(count, std::ssize(axes));
  for (Eigen::Index i = 0; i < count; ++i) {
    Eigen::Index rest = i;
    for (Eigen::Index j = 0; j < points.cols(); ++j) {
      points(i, j) = axes[j][rest % std::ssize(axes[j])];
      rest /= std::ssize(axes[j]);
    }
  }
  return points;
}

Shape disc(double x, double y, double radius) { return {Shape::Kind::circle, x, y, x + radius, y}; }

Shape scenery(Shape shape) {
  shape.scenery = true;
  return shape;
}

}  // namespace flexplore::systems
