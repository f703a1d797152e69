#pragma once

#include <string_view>

#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"
#include "limits/ball_solver.hpp"

namespace flexplore::detail {

/// A list of limits as a vector: `otherwise` everywhere if the list is empty.
Vector limit_values(std::string_view name, const std::vector<double>& list, int size,
                    double otherwise);

/// The allowed inputs: a ball, cut by the bounds, and at each step by the rate.
class InputLimits final : public InputSet {
 public:
  /// Throws BadInput if the limits allow no input, or leave one unbounded.
  InputLimits(int inputs, double gamma, const Limits& limits);

  void project(VectorOut u) const override { nearest(now_, u); }
  void maximize(MatrixIn q, VectorIn b, VectorOut u) override;

  /// Makes the rate limit count from this input, which is within gamma and the bounds.
  void count_from(VectorIn u);
  /// The allowed input that is nearest to zero. The rate first counts from it.
  [[nodiscard]] const Vector& rest() const { return rest_; }

  // For signals and plans, which reach beyond this step. These ignore the rate limit.

  /// A random direction at full amplitude.
  void draw_extreme(Generator& generator, VectorOut u) const;
  /// Maps the cube [-1, 1]^m onto the bounds, cut to gamma / sqrt(m).
  void from_cube(VectorOut u) const;
  /// Moves u to the nearest input within gamma and the bounds.
  void confine(VectorOut u) const { nearest(always_, u); }
  /// Half the range of each input.
  [[nodiscard]] auto amplitude() const { return (always_.high - always_.low) / 2; }

  /// Whether a rig could have applied this: it is within ten times the range of what is allowed.
  [[nodiscard]] bool is_credible(VectorIn u) const {
    return ((u - rest_).array().abs() <= 20 * amplitude().array() + rest_.array().abs()).all();
  }

  [[nodiscard]] bool has_rate() const { return has_rate_; }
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

 private:
  struct Box {
    Vector low, high;
  };

  /// u = clip(t u) for the largest t <= most that stays in the ball.
  void stretch(const Box& box, double most, VectorOut u) const;
  void nearest(const Box& box, VectorOut u) const { stretch(box, 1, u); }
  /// Replaces a direction with the allowed input that goes furthest along it.
  void furthest(const Box& box, VectorOut u) const;
  double climb(MatrixIn q, VectorIn b);

  double radius_;
  Box always_, now_, cube_;
  Vector rate_, rest_;
  bool has_rate_;
  BallSolver ball_;
  Vector candidate_, slope_;
};

}  // namespace flexplore::detail
