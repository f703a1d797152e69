#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "compiled/sparsity.hpp"
#include "flexplore/extend.hpp"
#include "plant/delay_line.hpp"

namespace flexplore::detail {

class RungeKutta;
struct StepScheme;

/// One period of the plant as the model has it: x' = Phi(x, u, theta), and its derivatives.
///
/// Learning works with the mean rate F = (Phi - x) / dt, which is f under Euler. Points are rows as
/// the delay line describes them. Where forward throws, or the equation cannot be solved, results
/// are not finite, and Source::failure keeps what was thrown. Copies share the model and the
/// workspace. With the compiled engine nothing allocates, except the first call of jacobians or
/// pull_back.
class Dynamics {
 public:
  /// The length of each point's period. Empty means dt.
  using Durations = std::span<const double>;

  /// Of an adaptive step, relative to the change of each state.
  static constexpr double kTolerance = 1e-6;

  Dynamics(Model model, Integrator integrator, double dt, double tolerance = kTolerance);
  /// The same for other rows.
  [[nodiscard]] Dynamics with(const DelayLine& delay_line) const;

  /// The same with a feature column for each state, even under Euler.
  [[nodiscard]] Dynamics unpacked() const;

  /// For planning: under Integrator::mujoco, one implicit step for each call, however long it is.
  /// Any other integrator stays as it is.
  [[nodiscard]] Dynamics coarse() const;

  /// From now on, jacobians shares many points among all cores, and so it allocates.
  void use_all_cores();

  /// Allocates now what the first call of jacobians or pull_back would.
  void prepare() { solver(); }

  [[nodiscard]] const Model& model() const { return model_; }
  [[nodiscard]] Integrator integrator() const { return integrator_; }
  [[nodiscard]] double dt() const { return dt_; }
  [[nodiscard]] const DelayLine& delay_line() const { return delay_line_; }
  /// The rows must hold the inputs that this delay needs.
  void set_delay(double delay) { delay_line_.delay = delay; }
  [[nodiscard]] int columns() const { return delay_line_.columns(d_, m_); }

  /// Which entries of F depend on which parameters. Within a step of any integrator but Euler's, a
  /// parameter reaches other states too.
  [[nodiscard]] const Sparsity& sparsity() const;
  [[nodiscard]] int feature_width() const { return width_; }
  /// How many evaluations of f each point of the last call took.
  [[nodiscard]] int effort() const;

  // As in Model, with F in place of f.
  void predict(MatrixIn points, MatrixOut rates, Durations durations = {});
  /// Each state's error is multiplied by its weight.
  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient, VectorIn weights);
  void features(MatrixIn points, MatrixOut features, Durations durations = {});
  /// For z = (x, u), whatever the delay line.
  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features);

  /// next = Phi, which may overwrite the points' states.
  void advance(MatrixIn points, MatrixOut next, Durations durations = {});
  /// For z = (x, u), whatever the delay line: next = Phi, and slopes = dPhi/dz times the
  /// directions.
  void step_slopes(VectorIn z, MatrixIn directions, VectorOut next, MatrixOut slopes);
  /// For state k of point i, column i d + k of `by_theta` (n x N d) and row i d + k of `by_state`
  /// (N d x d) are the gradients of Phi. Row i of `rates`, if given, is F.
  void jacobians(MatrixIn points, Durations durations, MatrixOut by_theta, MatrixOut by_state,
                 Matrix* rates = nullptr);
  /// With s the sum of seed'Phi over the points: adds ds/dtheta to `gradient`, and replaces each
  /// seed with ds/dx.
  void pull_back(MatrixIn points, Durations durations, MatrixOut seeds, VectorOut gradient);
  /// dF/d(delay), given F. It stays between the two inputs that act now.
  void delay_slopes(MatrixIn points, MatrixIn rates, MatrixOut slopes, Durations durations = {});

  /// The delay, if it may change.
  void serialize(Archive& archive);

 private:
  /// Euler's F is f, so it goes straight to the model.
  [[nodiscard]] bool is_direct() const { return !dense_ && delay_line_.count == 1; }
  RungeKutta& solver();
  /// Calls take(point, rate, slopes) for each point, with a column of slopes for each state as
  /// RungeKutta::linearize has them. False if they must be found by reverse sweeps instead.
  template <class Take>
  bool linearize(MatrixIn points, const DelayLine& delay_line, Durations durations,
                 const Take& take, bool may_share = false);
  void difference_features(VectorIn z, MatrixIn directions, MatrixOut features);
  /// F and its slopes, through the solver.
  void push(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes);
  [[nodiscard]] Durations or_dt(Durations durations) const {
    return durations.empty() ? Durations(&dt_, 1) : durations;
  }
  /// Calls body(first, count) over `total` items, `chunk` at a time. If the model throws, it tries
  /// again in halves, and calls fail(index) for each item that is to blame.
  template <class Body, class Fail>
  void guard(Eigen::Index total, Eigen::Index chunk, const Body& body, const Fail& fail);

  Model model_;
  Integrator integrator_;
  double dt_, tolerance_;
  int d_, m_, width_;
  DelayLine delay_line_;
  std::shared_ptr<const Sparsity> dense_;  ///< null if F has the sparsity of f
  std::shared_ptr<RungeKutta> solver_;
  std::shared_ptr<std::vector<RungeKutta>> helpers_;  ///< null, or a solver for each other core
  Matrix packing_;                                    ///< r x d: the outputs in each feature column
  Matrix rates_;
  const StepScheme* scheme_ = nullptr;  ///< under Integrator::mujoco
  Matrix moved_;                        ///< with a scheme: the points of a difference

  /// If all of dF/dz takes no longer than one slope, it is kept for the next call at that point.
  struct Expansion {
    Vector z, theta, rate;
    Matrix jacobian, identity;
  };
  std::optional<Expansion> expansion_;
};

/// Carries sensitivities, a column for each state, through a step: adds `before` times the
/// transpose of `by_state` to `after`.
template <class Before, class ByState, class After>
void add_carried(const Before& before, const ByState& by_state, After&& after) {
  const Eigen::Index size = before.rows();
  for (Eigen::Index k = 0; k < by_state.rows(); ++k) {
    double* const to = after.col(k).data();
    for (Eigen::Index l = 0; l < by_state.cols(); ++l) {
      const double factor = by_state(k, l);
      const double* const from = before.col(l).data();
      for (Eigen::Index i = 0; i < size; ++i) to[i] += factor * from[i];
    }
  }
}

/// Whether the steps count as the plant's own motion, and not as an approximation of it.
inline bool is_reference(Integrator integrator) {
  return integrator == Integrator::adaptive || integrator == Integrator::mujoco;
}
/// What these steps are held against.
inline Integrator reference_for(Integrator integrator) {
  return is_reference(integrator) ? integrator : Integrator::adaptive;
}

/// A vector as a single point.
inline Eigen::Map<const Matrix> as_row(VectorIn z) { return {z.data(), 1, z.size()}; }

/// That of Integrator::mujoco. Throws BadInput unless the model is a robot file.
const StepScheme& own_scheme_of(const Model& model);

/// The delay that the model remembers, in steps of dt.
double remembered_delay(const Model& model, double dt);
/// The integrator that the model remembers. Otherwise a robot file's own, or else `usual`.
Integrator remembered_integrator(const Model& model, Integrator usual = Integrator::euler);

}  // namespace flexplore::detail
