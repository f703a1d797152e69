#include "competitors/ensemble.hpp"

namespace flexplore::competitors {
namespace {

using Batch = Network::Batch;
using Values = Eigen::ArrayXXf;

constexpr int kMembers = 5;
constexpr int kWidth = 24;
constexpr int kBatch = 32;
constexpr int kUpdates = 300;  // for each member, at each training
constexpr float kRate = 0.01F;
constexpr float kDecay = 0.02F;
// The log variance is kMiddle + kReach tanh(output): deviations from 0.02 to 1.
constexpr float kMiddle = -4;
constexpr float kReach = 4;

Gaussians gaussians(const Batch& output) {
  const Eigen::Index size = output.rows() / 2;
  return {output.topRows(size), (kMiddle + kReach * output.bottomRows(size).array().tanh()).exp()};
}

}  // namespace

Eigen::ArrayXf jensen_renyi(const std::vector<Gaussians>& members) {
  // The log of the integral of two densities' product, without a constant that cancels.
  const auto log_overlap = [](const Gaussians& a, const Gaussians& b) -> Eigen::ArrayXf {
    const Values variance = a.variance + b.variance;
    const Values terms = (a.mean - b.mean).square() / variance + variance.log();
    return terms.colwise().sum().transpose() / -2;
  };
  const auto count = static_cast<float>(members.size());
  Eigen::ArrayXf mixture = Eigen::ArrayXf::Zero(members[0].mean.cols());
  Eigen::ArrayXf own = mixture;
  for (std::size_t i = 0; i < members.size(); ++i) {
    const Eigen::ArrayXf self = log_overlap(members[i], members[i]);
    own += self;
    mixture += self.exp();
    for (std::size_t j = 0; j < i; ++j) {
      mixture += 2 * log_overlap(members[i], members[j]).max(-60).exp();
    }
  }
  return own / count - (mixture / (count * count)).log();
}

Ensemble::Ensemble(int inputs, int outputs, Generator generator)
    : generator_(generator), outputs_(outputs) {
  for (int i = 0; i < kMembers; ++i) {
    members_.emplace_back(std::vector{inputs, kWidth, 2 * outputs}, Network::Hidden::tanh,
                          generator_);
  }
}

void Ensemble::train(const Batch& points, const Batch& targets) {
  if (points.cols() == 0) return;
  Batch input(points.rows(), kBatch);
  Values goal(outputs_, kBatch);
  Batch slope(2 * outputs_, kBatch);
  for (Network& member : members_) {
    for (int update = 0; update < kUpdates; ++update) {
      for (int i = 0; i < kBatch; ++i) {
        const int drawn = generator_.below(static_cast<int>(points.cols()));
        input.col(i) = points.col(drawn);
        goal.col(i) = targets.col(drawn);
      }
      const Batch& output = member.forward(input);
      const auto [mean, variance] = gaussians(output);
      slope.topRows(outputs_) = (mean - goal) / variance;
      slope.bottomRows(outputs_) = (1 - (mean - goal).square() / variance) * (kReach / 2) *
                                   (1 - output.bottomRows(outputs_).array().tanh().square());
      member.descend(slope / kBatch, kRate * (1 - static_cast<float>(update) / kUpdates), kDecay);
    }
  }
}

std::vector<Gaussians> Ensemble::predict(const Batch& points) {
  std::vector<Gaussians> all;
  all.reserve(members_.size());
  for (Network& member : members_) all.push_back(gaussians(member.forward(points)));
  return all;
}

void Ensemble::merge(Batch& inner, Batch& outer) const {
  inner.resize(kMembers * kWidth, members_[0].weights(0).cols());
  outer.setZero(outputs_, kMembers * kWidth + 1);
  for (int i = 0; i < kMembers; ++i) {
    const Batch share = members_[i].weights(1).topRows(outputs_) / kMembers;
    inner.middleRows(i * kWidth, kWidth) = members_[i].weights(0);
    outer.middleCols(i * kWidth, kWidth) = share.leftCols(kWidth);
    outer.rightCols(1) += share.rightCols(1);
  }
}

}  // namespace flexplore::competitors
