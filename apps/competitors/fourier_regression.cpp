#include "competitors/fourier_regression.hpp"

#include <Eigen/Cholesky>
#include <cmath>
#include <numbers>

namespace flexplore::competitors {

FourierRegression::FourierRegression(int inputs, int outputs, int features, Generator& generator)
    : draws_(Matrix::NullaryExpr(features, inputs + 1, [&] { return generator.normal(); })),
      logs_(Vector::Constant(inputs + 1, 0.5)),
      weights_(Matrix::Zero(outputs, features)),
      covariance_(Matrix::Identity(features, features)) {
  for (double& phase : draws_.col(inputs)) phase = generator.uniform(0, 2 * std::numbers::pi);
  logs_[inputs] = -2;
}

Matrix FourierRegression::frequencies() const {
  Matrix scaled = draws_;
  for (Eigen::Index i = 0; i + 1 < scaled.cols(); ++i) scaled.col(i) *= std::exp(-logs_[i]);
  return scaled;
}

double FourierRegression::condition(const Matrix& points, const Matrix& targets) {
  const Eigen::Index inputs = points.rows();
  const Matrix inner = frequencies();
  Matrix features = inner.leftCols(inputs) * points;
  features = (features.colwise() + inner.col(inputs)).array().sin();

  const double ridge = std::exp(logs_[inputs]);
  Matrix precision = Matrix::Identity(inner.rows(), inner.rows());
  precision.selfadjointView<Eigen::Lower>().rankUpdate(features, 1 / ridge);
  const Eigen::LLT<Matrix> factor(precision);
  covariance_ = factor.solve(Matrix::Identity(inner.rows(), inner.rows()));
  weights_ = targets * features.transpose() * covariance_ / ridge;

  // The noise's variance is at its most likely value.
  const double misfit =
      (targets - weights_ * features).squaredNorm() + ridge * weights_.squaredNorm();
  return static_cast<double>(targets.size()) / 2 * std::log(misfit) +
         static_cast<double>(targets.rows()) * factor.matrixLLT().diagonal().array().log().sum();
}

void FourierRegression::fit(const Matrix& points, const Matrix& targets) {
  if (points.cols() == 0) return;
  double best = condition(points, targets);
  // A search along each coordinate in turn.
  for (const double length : {1.0, 0.4}) {
    for (Eigen::Index i = 0; i < logs_.size(); ++i) {
      const bool bandwidth = i + 1 < logs_.size();
      const auto improves = [&](double change) {
        const double before = logs_[i];
        logs_[i] += change;
        const bool allowed = logs_[i] <= 4 && logs_[i] >= (bandwidth ? -2 : -12);
        const double value = allowed ? condition(points, targets) : best;
        if (value < best) {
          best = value;
          return true;
        }
        logs_[i] = before;
        return false;
      };
      const double change = improves(length) ? length : -length;
      while (improves(change)) {
      }
    }
  }
  condition(points, targets);
}

FourierRegression::Prediction FourierRegression::predict(const Vector& point) const {
  const Eigen::Index inputs = point.size();
  const Vector shrink = (-logs_.head(inputs)).array().exp();
  const Vector angles = draws_.leftCols(inputs) * point.cwiseProduct(shrink) + draws_.col(inputs);
  Vector features(angles.size());
  Vector cosines(angles.size());
  for (Eigen::Index i = 0; i < angles.size(); ++i) {
    const double angle = angles[i];
    features[i] = std::sin(angle);
    cosines[i] = std::cos(angle);
  }
  const Vector spread = covariance_ * features * (2 / static_cast<double>(angles.size()));
  Matrix pulls(angles.size(), weights_.rows() + 1);
  pulls << weights_.transpose(), 2 * spread;
  pulls = cosines.asDiagonal() * pulls;
  return {weights_ * features, features.dot(spread),
          pulls.transpose().lazyProduct(draws_.leftCols(inputs)) * shrink.asDiagonal()};
}

}  // namespace flexplore::competitors
