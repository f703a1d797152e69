#include "plant/sensors.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "flexplore/generator.hpp"
#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

using Eigen::Index;

Sensors::Sensors(Model model, std::vector<int> measured, const std::vector<int>& angles)
    : model_(std::move(model)),
      measured_(std::move(measured)),
      size_(measured_.empty() ? model_.outputs() : static_cast<int>(measured_.size())),
      wraps_(size_),
      point_(1, model_.states() + model_.inputs()),
      outputs_(1, size_),
      by_theta_(model_.parameter_count(), size_),
      by_state_(size_, model_.states()) {
  const int d = model_.states();
  for (const int k : angles) require_between("an index in angles", k, 0, d - 1);
  for (std::size_t j = 0; j < measured_.size(); ++j) {
    require_between("an index in measured", measured_[j], 0, d - 1);
    wraps_[j] = std::ranges::count(angles, measured_[j]) > 0 ? 1 : 0;
  }
  read_every_state_ = std::ssize(measured_) >= d;
  if (!measured_.empty()) return;
  pass_ = state_of(model_).observation_engine->make_pass();
  seeds_.resize(pass_->capacity(), size_);
  probe(angles);
}

Sensors::Sensors(Model extension, const Sensors& inner)
    : model_(std::move(extension)),
      size_(inner.size_),
      wraps_(inner.wraps_),
      see_inputs_(inner.see_inputs_),
      read_every_state_(inner.read_every_state_),
      pass_(state_of(model_).observation_engine->make_pass()),
      seeds_(pass_->capacity(), size_),
      point_(1, model_.states() + model_.inputs()),
      outputs_(1, size_),
      by_theta_(model_.parameter_count(), size_),
      by_state_(size_, model_.states()) {}

void Sensors::probe(const std::vector<int>& angles) {
  constexpr double kTurn = 2 * std::numbers::pi;
  Generator generator(0);
  const int m = model_.inputs();
  const Vector z =
      Vector::NullaryExpr(model_.states() + m, [&] { return generator.uniform(0.1, 0.9); });
  Matrix points(2, z.size());
  Matrix outputs(2, size_);
  const auto changes = [&](Index first, Index count, double by) -> Vector {
    points.rowwise() = z.transpose();
    points.row(1).segment(first, count).array() += by;
    read(points, outputs);
    return (outputs.row(1) - outputs.row(0)).cwiseAbs();
  };
  see_inputs_ = (changes(z.size() - m, m, 1).array() > 0).any();
  for (const int k : angles) {
    const Vector turned = changes(k, 1, kTurn);
    for (int j = 0; j < size_; ++j) {
      if (std::abs(turned[j] - kTurn) < 1e-4) wraps_[j] = 1;
    }
  }
}

template <class Call>
bool Sensors::attempt(const Call& call) const {
  ModelState& state = state_of(model_);
  state.current();
  try {
    call();
    return true;
  } catch (const std::exception&) {
    if (!state.observation || state.observation->failure.empty()) throw;
    state.source->failure = "in observe: " + std::exchange(state.observation->failure, {});
    return false;
  }
}

void Sensors::read(MatrixIn points, MatrixOut outputs) const {
  for (Index j = 0; j < std::ssize(measured_); ++j) outputs.col(j) = points.col(measured_[j]);
  for (Index first = 0; pass_ && first < points.rows(); first += seeds_.rows()) {
    const Index count = std::min(seeds_.rows(), points.rows() - first);
    auto part = outputs.middleRows(first, count);
    if (!attempt([&] { pass_->evaluate(points.middleRows(first, count), part); })) {
      part.setConstant(std::nan(""));
    }
  }
}

void Sensors::linearize(MatrixIn points, MatrixOut outputs, MatrixOut by_theta,
                        MatrixOut by_state) const {
  const Index total = points.rows();
  by_theta.setZero();
  if (!pass_) {
    read(points, outputs);
    by_state.setZero();
    for (int j = 0; j < size_; ++j) by_state.col(measured_[j]).segment(j * total, total).setOnes();
    return;
  }
  for (Index first = 0; first < total; first += seeds_.rows()) {
    const Index count = std::min(seeds_.rows(), total - first);
    const bool done = attempt([&] {
      pass_->evaluate(points.middleRows(first, count), outputs.middleRows(first, count));
      auto seeds = seeds_.topRows(count);
      for (int j = 0; j < size_; ++j) {
        seeds.setZero();
        seeds.col(j).setOnes();
        pass_->pull(seeds, by_state.middleRows(j * total + first, count),
                    by_theta.middleCols(j * total + first, count));
      }
    });
    if (!done) outputs.middleRows(first, count).setConstant(std::nan(""));
  }
}

void Sensors::pull(MatrixIn points, MatrixIn weights, MatrixOut pulled, VectorOut gradient) const {
  for (Index j = 0; j < std::ssize(measured_); ++j) pulled.col(measured_[j]) += weights.col(j);
  for (Index first = 0; pass_ && first < points.rows(); first += seeds_.rows()) {
    const Index count = std::min(seeds_.rows(), points.rows() - first);
    Matrix part = Matrix::Constant(count, pulled.cols(), std::nan(""));
    attempt([&] {
      pass_->evaluate(points.middleRows(first, count), seeds_.topRows(count));
      pass_->pull(weights.middleRows(first, count), part, gradient);
    });
    pulled.middleRows(first, count) += part;
  }
}

/// Kaczmarz's method, linearised anew in each round.
void Sensors::match(VectorIn reading, VectorIn u, VectorIn sizes, VectorOut x) const {
  constexpr int kRounds = 6;
  const Index d = x.size();
  for (int round = 0; round < (pass_ ? kRounds : 1); ++round) {
    point_.leftCols(d) = x.transpose();
    point_.rightCols(u.size()) = u.transpose();
    linearize(point_, outputs_, by_theta_, by_state_);
    for (int j = 0; j < size_; ++j) {
      const auto slope = by_state_.row(j).transpose();
      const double error =
          reading[j] - outputs_(0, j) - slope.dot(x - point_.row(0).head(d).transpose());
      const double move = error / slope.cwiseProduct(sizes).squaredNorm();
      if (std::abs(error) < 1e15 && std::isfinite(move))
        x += move * slope.cwiseProduct(sizes.cwiseAbs2());
    }
  }
}

}  // namespace flexplore::detail
