#include "estimate/state_guess.hpp"

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kRehearsedSteps = 128, kControlledSteps = 24;
constexpr int kRehearsedHold = 8;
/// A hidden state that settles this many of its deviations away was not at rest.
constexpr double kUnsettled = 4;

}  // namespace

StateGuess::StateGuess(Dynamics& dynamics, const Sensors& sensors, const std::vector<double>& start)
    : dynamics_(dynamics),
      sensors_(sensors),
      d_(dynamics.model().states()),
      m_(dynamics.model().inputs()),
      start_(Vector::Map(start.data(), std::ssize(start))),
      path_(kRehearsedSteps + 1, d_ + m_),
      path_outputs_(path_.rows(), sensors.size()),
      point_(1, d_ + m_),
      by_theta_(dynamics.model().parameter_count(), d_),
      by_state_(d_, d_) {
  if (!start.empty()) require_size("start", start_.size(), d_);
  guess = Vector::Zero(d_);
  spread = change = Vector::Ones(d_);
  output_spread = Vector::Ones(sensors.size());
}

int StateGuess::drive(MatrixIn inputs, int steps) {
  path_.row(0).head(d_) = guess.transpose();
  for (int t = 0; t <= steps; ++t) {
    path_.row(t).tail(m_) = inputs.col(t / kRehearsedHold % inputs.cols()).transpose();
    if (t == steps) break;
    point_ = path_.row(t);
    dynamics_.advance(point_, point_.leftCols(d_));
    if (!(point_.squaredNorm() < 1e24)) return t;
    path_.row(t + 1).head(d_) = point_.leftCols(d_);
  }
  return steps;
}

void StateGuess::rehearse(VectorIn reading, MatrixIn inputs, bool controlled) {
  // Many models are not defined at zero, or have no slope there.
  const double usual = reading.array().isFinite().select(reading.array().abs(), 0).maxCoeff();
  spread.setOnes();
  int steps = 0;
  for (const double level : {0.0, usual, 1.0, 1e-3}) {
    guess.setConstant(level);
    if (start_.size() > 0 && level == 0) guess = start_;
    sensors_.match(reading, inputs.col(0), spread, guess);
    point_ << guess.transpose(), inputs.col(0).transpose();
    dynamics_.jacobians(point_, {}, by_theta_, by_state_);
    steps = by_state_.allFinite() && by_theta_.allFinite()
                ? drive(inputs, controlled ? kControlledSteps : kRehearsedSteps)
                : 0;
    if (steps > kRehearsedHold) break;
  }
  change.setZero();
  spread.setZero();
  output_spread.setZero();
  if (steps > 1) {
    const auto late = path_.middleRows(steps / 2, steps - steps / 2 + 1);
    const double root = std::sqrt(static_cast<double>(late.rows()));
    for (int k = 0; k < d_; ++k) {
      const double centre = late.col(k).mean();
      const double deviation = (late.col(k).array() - centre).matrix().norm() / root;
      if (start_.size() == 0 && !controlled && std::abs(centre - guess[k]) > kUnsettled * deviation)
        guess[k] = centre;
      spread[k] = std::hypot(deviation, centre - guess[k]);
      change[k] =
          (late.col(k).tail(late.rows() - 1) - late.col(k).head(late.rows() - 1)).norm() / root;
    }
    auto outputs = path_outputs_.topRows(late.rows());
    sensors_.read(late, outputs);
    for (int j = 0; j < sensors_.size(); ++j) {
      output_spread[j] = (outputs.col(j).array() - outputs.col(j).mean()).matrix().norm() / root;
    }
  }
  // What the rehearsal did not move is as uncertain as it is large.
  const auto or_size = [](double found, double value) {
    const double size = std::abs(value) > 0 ? std::abs(value) : 1;
    return found > 1e-9 * size && found < 1e15 ? found : size;
  };
  for (int k = 0; k < d_; ++k) spread[k] = or_size(spread[k], guess[k]);
  for (int j = 0; j < sensors_.size(); ++j)
    output_spread[j] = or_size(output_spread[j], reading[j]);
  change = change.cwiseMax(1e-4 * spread);
  sensors_.match(reading, inputs.col(0), spread, guess);
}

}  // namespace flexplore::detail
