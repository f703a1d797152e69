#pragma once

#include "plan/policies/policies.hpp"

namespace flexplore::detail {

/// The features of the samples to come, for several input sequences side by side. It moves in
/// strides of several periods. Nothing allocates after construction.
class Forecast {
 public:
  static constexpr double kLongestStride = 128;

  struct Size {
    int lanes, steps;
  };
  /// Each step gives `width` features. The parts must outlive it.
  Forecast(const Parts& parts, Size size, int width);
  Forecast(const Forecast&) = delete;
  Forecast& operator=(const Forecast&) = delete;
  virtual ~Forecast() = default;

  /// Starts every lane from when the next input begins to act, at about the state x.
  void begin(VectorIn x);
  /// Adds each lane's row of `added` to the nominal input for this many periods, and notes one
  /// sample as standing for those of all the periods. Its information counts `weight` times.
  void step(MatrixIn added, double periods, double weight);

  [[nodiscard]] int steps() const { return steps_; }
  /// A lane's features over its first steps.
  [[nodiscard]] auto features(int lane, int steps) const {
    return features_.middleCols(static_cast<Eigen::Index>(lane) * most_steps_ * width_,
                                steps * width_);
  }
  /// The lanes' (x, u) after the last step.
  [[nodiscard]] const Matrix& points() const { return points_; }
  /// The periods that one step may take from the start, by the fastest motion of the model under
  /// the user's controller.
  [[nodiscard]] double stride() const { return stride_; }

  /// A forecast that is under way.
  virtual void serialize(Archive& archive);

 protected:
  /// Fills the points' states.
  virtual void start(VectorIn x) = 0;
  /// Moves the points' states on, leaves their mean rates in `rates_`, and fills `noted`.
  virtual void stride_on(double periods) = 0;
  /// Where a lane's features of this step go.
  [[nodiscard]] auto noted(int lane) {
    return features_.middleCols((static_cast<Eigen::Index>(lane) * most_steps_ + steps_) * width_,
                                width_);
  }

  Dynamics dynamics_;
  int d_, lanes_;
  Matrix points_, rates_;

 private:
  void measure_stride();

  const InputHistory& history_;
  const NominalLaw& law_;
  int most_steps_, width_, steps_ = 0;
  double stride_ = 1;
  Matrix features_;
  Matrix closed_;  ///< dz/dx under the controller
  Matrix power_, product_;
  Vector state_, z_;
};

/// Where the samples are whole transitions.
std::unique_ptr<Forecast> make_transition_forecast(const Parts& parts, Forecast::Size size);

/// A lane may have run away, and a checkpoint holds only finite numbers.
void serialize_unbounded(Archive& archive, MatrixOut values);

}  // namespace flexplore::detail
