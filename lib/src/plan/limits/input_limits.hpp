#pragma once

#include <optional>
#include <string_view>

#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"
#include "plan/limits/ball_solver.hpp"

namespace flexplore::detail {

/// A list of limits as a vector: `otherwise` everywhere if the list is empty.
Vector limit_values(std::string_view name, const std::vector<double>& list, int size,
                    double otherwise);

/// The allowed inputs: a ball about the nominal input, cut by the bounds, and at each step by the
/// rate. Where those leave nothing of the ball, only their input nearest to it is allowed.
///
/// Policies choose what is added to the nominal input, which is zero unless one is given. So every
/// u here is such an addition, and a `sum` is what the rig gets.
class InputLimits final : public InputSet {
 public:
  using Nominal = std::optional<Eigen::Ref<const Vector>>;

  /// Throws BadInput if the bounds allow no input, or if one is unbounded.
  InputLimits(int inputs, double gamma, const Limits& limits);

  void project(VectorOut u) const override { nearest(now_, u); }
  void maximize(MatrixIn q, VectorIn b, VectorOut u) override;

  /// Throws BadInput unless a step can be taken with this nominal input, or without one.
  void check(const Nominal& nominal) const;
  /// Moves the ball. Call count_from after it.
  void centre_on(const Nominal& nominal);
  [[nodiscard]] const Vector& nominal() const { return nominal_; }
  [[nodiscard]] bool has_had_nominal() const { return centred_ != 0; }
  /// Makes this sum, which is within the bounds, the rest.
  void rest_at(VectorIn sum) { count_from(rest_ = sum); }
  /// Makes the rate limit count from this sum, which is within the bounds.
  void count_from(VectorIn sum);
  /// Turns an allowed u into the sum, rounded so that no limit breaks.
  void add_nominal(VectorOut u) const;

  /// The sum within the bounds that is nearest to zero. The rate first counts from it.
  [[nodiscard]] const Vector& rest() const { return rest_; }
  /// The smallest u within the bounds.
  [[nodiscard]] auto least() const { return always_.low.cwiseMax(0).cwiseMin(always_.high); }
  /// Moves a sum within the bounds.
  void clip(VectorOut sum) const { sum = sum.cwiseMax(bounds_.low).cwiseMin(bounds_.high); }
  /// The same, and within gamma if there has never been a nominal input.
  void admit(VectorOut sum) const { centred_ != 0 ? clip(sum) : confine(sum); }

  // For signals and plans, which reach beyond this step. These ignore the rate limit.

  /// A random direction at full amplitude.
  void draw_extreme(Generator& generator, VectorOut u) const;
  /// Replaces a direction with the input at full amplitude along it.
  void extend(VectorOut u) const { furthest(always_, u); }
  /// Maps the cube [-1, 1]^m onto the bounds, cut to gamma / sqrt(m).
  void from_cube(VectorOut u) const;
  /// The centre of that cube.
  void middle(VectorOut u) const { from_cube(u.setZero()); }
  /// Moves u to the nearest input within gamma and the bounds.
  void confine(VectorOut u) const { nearest(always_, u); }
  /// Half the range of each input.
  [[nodiscard]] auto amplitude() const { return (always_.high - always_.low) / 2; }

  /// Whether a rig could have applied this: it is within ten times the range of what is allowed.
  [[nodiscard]] bool is_credible(VectorIn sum) const;

  [[nodiscard]] bool has_rate() const { return has_rate_; }
  [[nodiscard]] const Vector& rate() const { return rate_; }
  /// The share of the way from one input to another that a single step may go.
  template <class From, class To>
  [[nodiscard]] double reach(const From& from, const To& to) const {
    double share = 1;
    for (Eigen::Index j = 0; j < rate_.size(); ++j) {
      const double distance = std::abs(to(j) - from(j));
      if (share * distance > rate_[j]) share = rate_[j] / distance;
    }
    return share;
  }

  void serialize(Archive& archive);

 private:
  struct Box {
    Vector low, high;
  };

  /// Cuts the boxes to the ball.
  void shape();
  /// u = clip(t u) for the largest t <= most that stays in the ball.
  void stretch(const Box& box, double most, VectorOut u) const;
  void nearest(const Box& box, VectorOut u) const { stretch(box, 1, u); }
  /// Replaces a direction with the allowed input that goes furthest along it.
  void furthest(const Box& box, VectorOut u) const;
  double climb(MatrixIn q, VectorIn b);

  double gamma_, radius_;
  Box bounds_, reachable_;  ///< of the sum: always, and under the rate at this step
  Box always_, now_, cube_;
  Vector rate_, rest_, nominal_;
  bool has_rate_;
  bool needs_nominal_ = false;  ///< the bounds allow nothing within gamma of zero
  int centred_ = 0;             ///< 1 once the ball has left zero
  BallSolver ball_;
  Vector candidate_, slope_;
};

}  // namespace flexplore::detail
