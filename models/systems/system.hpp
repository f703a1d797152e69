#pragma once

#include <array>
#include <cstdint>
#include <limits>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/generator.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"

namespace flexplore::systems {

/// One part of a drawing of the machine, in metres, with y upwards.
struct Shape {
  enum class Kind : std::uint8_t { line, circle, box };
  Kind kind = Kind::line;
  /// A line's two ends, a box's opposite corners, or a circle's centre and a point on it.
  double x0 = 0, y0 = 0, x1 = 0, y1 = 0;
  bool scenery = false;  ///< not part of the moving machine, such as a rail
};

struct Description {
  std::string name;
  std::vector<std::string> states;
  std::vector<std::string> inputs;
  Options options;    ///< dt, gamma and the learner that belong to the benchmark
  int steps = 0;      ///< the length of a run
  double period = 0;  ///< of the plant's main resonance, in steps, for the periodic policy
  std::array<int, 2> phase_plane{0, 1};  ///< the two states that pictures show
  std::string error_meaning{};
  /// If set, a run's error is the mean from this step on, not the last value.
  std::optional<int> average_from{};
  /// If set, a run also counts the samples until the error first falls to this.
  std::optional<double> goal{};
  /// If set, why a model of this system must take Euler steps.
  std::string needs_euler{};
  bool has_by_hand = false;  ///< see System::error_by_hand
};

/// Throws BadInput if the system's models or its score would be wrong under these options.
void require_suitable(const Description& about, const Options& options);

/// A simulated plant with its model and its score. One object serves one run, on one thread.
class System {
 public:
  virtual ~System() = default;

  [[nodiscard]] virtual const Description& description() const = 0;
  /// Bytes that change with every file that the system was read from. None if it is built in.
  [[nodiscard]] virtual std::string fingerprint() const { return {}; }
  /// An untrained model, initialised from the system's seed.
  [[nodiscard]] virtual Model make_model(Engine engine) const = 0;

  [[nodiscard]] virtual Vector start() const = 0;
  /// The state after step number `step`, with the plant's noise, before any clipping.
  virtual Vector advance(VectorIn x, VectorIn u, int step) = 0;
  /// Clips x to where the plant goes on from, or restarts an episode. Says whether x changed.
  virtual bool confine(VectorOut /*x*/, int /*step*/) { return false; }

  /// The model's error after `step` steps.
  virtual double error(const Model& model, int step) = 0;
  /// The error of what an engineer would do with this many steps: uniform random inputs held for
  /// 12, standardised data, and the same network fitted afterwards by L-BFGS.
  virtual double error_by_hand(int /*steps*/) { return std::numeric_limits<double>::quiet_NaN(); }
  /// Empty if the plant has no picture.
  [[nodiscard]] virtual std::vector<Shape> draw(VectorIn x, int step) const = 0;
};

}  // namespace flexplore::systems
