#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "compiled/derivatives.hpp"
#include "flexplore/model.hpp"
#include "model/step_scheme.hpp"
#include "plant/delay_line.hpp"
#include "plant/stage_sum.hpp"
#include "support/aligned.hpp"

namespace flexplore::detail {

/// Integrates many points side by side over one period, and differentiates the result with the
/// steps held fixed. The result is the mean rate F = (Phi - x) / duration, which keeps its digits
/// however large x is. Steps are shares of the period. Nothing allocates after construction.
class RungeKutta {
 public:
  using Rows = Eigen::Map<Matrix, 0, Eigen::OuterStride<>>;

  /// The most steps in a period, rejected ones included.
  static constexpr int kMostSteps = StepScheme::kMostSteps;

  static constexpr int kMostStages = 7;
  using Weights = std::array<double, kMostStages>;
  struct Tableau {
    int stages;
    std::array<Weights, kMostStages> a{};
    Weights b{};
    std::array<int, kMostStages> newer{};  ///< how much newer than the step's input a stage's is
  };
  static const Tableau& tableau_of(Integrator integrator);

  /// `tolerance` is that of an adaptive step, relative to the change of each state. With `scheme`,
  /// those steps are taken, and only solve and linearize may be called.
  RungeKutta(const Model& model, Integrator integrator, double tolerance,
             const StepScheme* scheme = nullptr);

  /// The most lanes at once.
  [[nodiscard]] int capacity() const { return capacity_; }
  /// The evaluations of f for each lane of the last load.
  [[nodiscard]] int evaluations() const { return std::max(steps_, 1) * tableau_.stages; }
  void count_as(int evaluations) { steps_ = evaluations / tableau_.stages; }

  /// Lanes `first` to `first + count` of a list that has each point `repeats` times in a row.
  struct Selection {
    Eigen::Index first, count, repeats = 1;
  };
  /// `durations` has one entry for each point, or one for all.
  void load(MatrixIn points, const DelayLine& delay_line, std::span<const double> durations,
            const Selection& lanes);

  // Arguments, to be written after load: a row for each lane.
  [[nodiscard]] Rows directions() { return rows(directions_, 0, d_ + m_); }
  [[nodiscard]] Rows seeds() { return rows(work_, kSeeds); }

  /// F. It is not finite where the equation could not be solved. One that is not `kept` is faster,
  /// unless it is then pulled.
  Rows solve(bool kept = false);

  /// The most lanes that linearize takes. Without a linearizer, none.
  [[nodiscard]] int linearized_capacity() const { return linearized_capacity_; }
  /// In place of solve. Column i d + k is the gradient of entry k of lane i's F: in theta, in x,
  /// and in an input that is held. It may be NaN where pull would find a zero.
  Rows linearize();

  /// In place of solve: dF/dz times the directions. All lanes must hold one point z = (x, u).
  Rows solve_along();
  [[nodiscard]] Rows mean_rates() { return rows(trails_[0], steps_); }

  /// After solve: adds d(seed'F)/dtheta to `gradients`, as Pass::pull does, and returns
  /// d(seed'F)/dx.
  Rows pull(MatrixOut gradients);
  /// After solve_along: as Pass::pull_slopes, for F.
  void pull_slopes(const Pass::Pair& gradients);

 private:
  // The matrices of work_. Those that come in pairs have a value, and then its slope.
  enum Work : std::uint8_t {
    kSeeds,
    kSum,
    kStageSeeds,
    kPulled = kStageSeeds + 2,
    kWork = kPulled + 2
  };

  /// Several matrices, each with a row for each lane and with padded columns.
  class Stack {
   public:
    void resize(std::size_t size, std::size_t count) {
      size_ = size;
      data_.resize(size * count);
    }
    double* operator[](int index) { return data_.data() + index * size_; }

   private:
    std::size_t size_ = 0;
    Aligned data_;
  };

  Rows rows(Stack& stack, int index, int width) const {
    return {stack[index], count_, width, Eigen::OuterStride<>(padded(count_))};
  }
  Rows rows(Stack& stack, int index) const { return rows(stack, index, d_); }
  [[nodiscard]] auto shares(int step) { return Eigen::ArrayXd::Map(shares_[step], count_); }
  [[nodiscard]] auto durations() { return Eigen::ArrayXd::Map(durations_[0], count_); }
  /// Writes the sum, whose terms are the stages of `stack`.
  void write(const StageSum& sum, Stack& stack, const Weights& weights, double* out) const;

  void plan_fixed_steps();
  void plan_equal_steps();
  /// Order 0 is the values, and order 1 their slopes too.
  void take_stage(int step, int stage, int order);
  Rows write_point(int step, int stage, int order);
  void write_ramp(int step, int stage);
  void carry_slopes(int step, int stage);
  void take_step(int step, int order);
  /// Adds the step to the trail of this order.
  void close_step(int step, int order);
  void follow_plan(int order);
  void sweep_back(int order, const Pass::Pair& gradients);

  // The choice of steps, in adaptive_steps.cpp.
  void solve_leg(int age, double length, int attempts);
  void limit_by_stiffness(double length, int attempts);
  void measure_errors();

  Integrator integrator_;
  Tableau tableau_;
  double tolerance_;
  int d_, m_, capacity_ = 0;
  std::vector<std::unique_ptr<Pass>> passes_;
  std::unique_ptr<Linearizer> linearizer_;  ///< may be null, unless there is a scheme
  const StepScheme* scheme_;
  int n_, linearized_capacity_ = 0;
  bool keeps_ = true;  ///< the passes must hold the stages that are taken

  Eigen::Index count_ = 0;
  DelayLine delay_line_;
  int steps_ = 0;
  int held_step_ = -1;  ///< the step whose stages the passes hold
  std::array<int, 2> ages_in_points_{};
  std::vector<int> ages_;  ///< each step's input: 0 for the late one, 1 for the early one
  Stack durations_, shares_;
  bool ramps_ = false;  ///< the early input is that at the start, and the late one that at the end
  Stack begins_;        ///< the share of the period before each step, if the input ramps
  Stack start_;         ///< x, the late input and the early one
  Stack directions_, points_, work_;
  std::array<Stack, 2> trails_;  ///< F so far before each step, and its slope
  std::array<Stack, 2> stages_;  ///< f at each stage, and its slope
  std::array<Stack, 2> pulls_;   ///< what each stage hands back to its point, and its slope

  /// A block for each lane, as linearize returns them: of f at a stage's point, of each stage, of F
  /// so far, and of the way to a stage's point.
  Stack own_slopes_, stage_slopes_, mean_slopes_, way_slopes_;
  Eigen::Index slope_rows_;  ///< padded

  struct Lane {
    double remaining, next, longest, error;
    bool forced, too_stiff;
  };
  std::vector<Lane> lanes_;
};

}  // namespace flexplore::detail
