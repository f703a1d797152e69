// FLEX: linearise the next features in the input, v(u) = v + S u, and maximise v(u)' M^-1 v(u).

#include <algorithm>
#include <cmath>

#include "policies/policies.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

// See weigh_effects. It needs m more derivatives, and its result changes slowly.
constexpr int kWeighEvery = 4;
constexpr double kLastingShare = 0.65;
constexpr double kLongestPersistence = 1e6;
constexpr double kSoftShare = 0.4;  ///< of the steps; see soften

class Flex final : public Policy {
 public:
  Flex(const policy::Flex& options, const Parts& parts)
      : options_(options),
        paper_(options.row || options.random_row),
        gentle_(features_are_affine_in_inputs(parts.model, parts.limits) ? 0 : 1),
        limits_(parts.limits),
        d_(parts.model.states()),
        m_(parts.model.inputs()),
        r_(parts.model.feature_width()),
        persistence_(Vector::Ones(m_)),
        point_(1, d_ + m_),
        drift_(1, d_),
        z_(d_ + m_),
        rate_(d_),
        held_(d_ + m_, m_),
        directions_(Matrix::Zero(d_ + m_, paper_ ? m_ : 2 * m_)),
        slopes_(d_, m_),
        features_(parts.model.parameter_count(), (1 + directions_.cols()) * r_),
        whitened_(parts.information.dimension(), features_.cols()),
        q_(m_, m_),
        blind_(m_, m_),
        b_(m_),
        draw_(m_) {
    for (const Sparsity::Block& block : sparsity_of(parts.model).blocks) {
      live_.insert(live_.end(), block.outputs.begin(), block.outputs.end());
    }
    if (!paper_) directions_.bottomRows(m_) = Matrix::Identity(m_, m_).replicate(1, 2);
  }

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    // Expand around the state that follows from no input, or from as little as the limits allow.
    u.setZero();
    if (!paper_) limits_.project(u);
    point_ << x.transpose(), u.transpose();
    context.model.predict(point_, drift_);
    z_ << x + context.dt * drift_.transpose(), u;
    held_.topRows(d_).setZero();
    held_.bottomRows(m_).setIdentity();
    hold_inputs(context);

    const bool weigh = !paper_ && context.step % kWeighEvery == 0;
    const Index count = weigh ? 2 * m_ : m_;
    if (paper_) {
      differentiate_features(context, count);
      keep_row(sparsity_of(context.model),
               options_.row ? *options_.row
                            : live_[context.generator.below(static_cast<int>(live_.size()))]);
    } else {
      hold_inputs(context);  // the second step takes a force from the speed to the position
      differentiate_features(context, count);
      follow_late_inputs(context, count);
    }

    const Index columns = (1 + count) * r_;
    context.information.whiten(features_.leftCols(columns), whitened_.leftCols(columns));
    Eigen::Map<Matrix> stacked(whitened_.data(), whitened_.rows() * r_, 1 + count);
    if (weigh) weigh_effects(stacked.middleCols(1, m_), stacked.rightCols(m_));
    for (Index i = 0; i < m_; ++i) {
      for (Index j = 0; j <= i; ++j)
        q_(i, j) = q_(j, i) = stacked.col(1 + i).dot(stacked.col(1 + j));
      b_[i] = -stacked.col(1 + i).dot(stacked.col(0));
    }
    b_ += q_.lazyProduct(u);
    if (!paper_ && m_ > 1) stir_blind_inputs(context.generator);
    maximize_or_draw(limits_, context.generator, q_, b_, u);
    if (!paper_ && gentle_ != 0) soften(context.generator, u);
  }

  void serialize(Archive& archive) override {
    archive.integer(gentle_, 0, 1);
    archive.numbers(persistence_);
    require(persistence_.minCoeff() >= 1, "the persistence of an input is below one step");
    if (paper_) persistence_.setOnes();
  }

 private:
  /// held = dz/du. This holds the input for one more step of the linearised model.
  void hold_inputs(const Context& context) {
    context.model.slopes(z_, held_, rate_, slopes_);
    held_.topRows(d_) += context.dt * slopes_;
  }

  /// The first m directions give S, and the others its part that does not pass through the state.
  void differentiate_features(const Context& context, Index count) {
    directions_.topLeftCorner(d_, m_) = held_.topRows(d_) * persistence_.asDiagonal();
    context.model.feature_slopes(z_, directions_.leftCols(count),
                                 features_.leftCols((1 + count) * r_));
  }

  /// An input that is itself a feature counts for one sample, but the change that it makes to the
  /// state lasts for many. Counted once, that change vanishes with dt, and the input chatters
  /// around a plant at rest. Counted above the direct effect, it holds one input for ever. So it is
  /// scaled to a fixed share of the direct effect, as M^-1 measures both.
  void weigh_effects(MatrixOut both, MatrixIn direct) {
    for (Index j = 0; j < m_; ++j) {
      const double before = persistence_[j];
      const double wanted =
          before * kLastingShare * direct.col(j).norm() / (both.col(j) - direct.col(j)).norm();
      persistence_[j] = std::isfinite(wanted) ? std::clamp(wanted, 1.0, kLongestPersistence) : 1;
      both.col(j) = direct.col(j) + persistence_[j] / before * (both.col(j) - direct.col(j));
    }
  }

  /// Holds the inputs until each has reached the features, or has stopped spreading.
  void follow_late_inputs(const Context& context, Index count) {
    const auto reached_states = [&] { return (held_.array() != 0).count(); };
    const auto some_input_is_late = [&] {
      for (Index j = 1; j <= m_; ++j) {
        if ((features_.middleCols(j * r_, r_).array() == 0).all()) return true;
      }
      return false;
    };
    while (some_input_is_late()) {
      const Index before = reached_states();
      hold_inputs(context);
      differentiate_features(context, count);
      if (reached_states() <= before) return;
    }
  }

  /// Some mix of the inputs may not move the features at all, to first order: a torque that only
  /// turns the thrust, say. The optimum would never use it, so it gets a small random share.
  void stir_blind_inputs(Generator& generator) {
    const double size = q_.trace();
    if (!(size > 0)) return;
    // Gram-Schmidt on Q's columns takes what it can see out of a projector.
    blind_.setIdentity();
    for (Index j = 0; j < m_; ++j) {
      draw_ = blind_.lazyProduct(q_.col(j)) / size;
      const double square = draw_.squaredNorm();
      if (square > 1e-24) blind_ -= draw_.lazyProduct(draw_.transpose()) / square;
    }
    if (blind_.trace() < 0.5) return;
    for (double& value : draw_) value = generator.normal();
    const double pull = b_.norm() + size * limits_.amplitude().maxCoeff();
    b_ += 0.2 * pull * blind_.lazyProduct(draw_);
  }

  /// The maximum always has full amplitude, and a model that is not affine in u would never see
  /// what lies in between. So some inputs go only a random part of the way.
  void soften(Generator& generator, VectorOut u) const {
    if (generator.uniform(0, 1) >= kSoftShare) return;
    u = z_.tail(m_) + generator.uniform(0, 1) * (u - z_.tail(m_));
  }

  /// Clears the features of every other output.
  void keep_row(const Sparsity& sparsity, int row) {
    for (const Sparsity::Block& block : sparsity.blocks) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) {
        if (block.outputs[c] == row) continue;
        for (Index column = c; column < features_.cols(); column += r_) {
          for (const int i : block.parameters) features_(i, column) = 0;
        }
      }
    }
  }

  policy::Flex options_;
  bool paper_;
  int gentle_;  ///< 1 if inputs may have less than the full amplitude
  InputLimits& limits_;
  Index d_, m_, r_;
  std::vector<int> live_;
  Vector persistence_;  ///< how many times each input's effect on the state counts
  Matrix point_, drift_;
  Vector z_, rate_;
  Matrix held_, directions_, slopes_, features_, whitened_, q_, blind_;
  Vector b_, draw_;
};

}  // namespace

void maximize_or_draw(InputLimits& limits, Generator& generator, MatrixIn q, VectorIn b,
                      VectorOut u) {
  const double signal = q.trace() + b.lpNorm<1>();
  if (signal > 0 && signal < 1e300) {
    limits.maximize(q, b, u);
  } else {
    limits.draw_extreme(generator, u);
  }
}

std::shared_ptr<Policy> make_policy(const policy::Flex& options, const Parts& parts) {
  if (options.row) require_between("row", *options.row, 0, parts.model.states() - 1);
  require(!options.row || !options.random_row, "give either row or random_row, not both");
  require_memory("FLEX", 16.0 * parts.model.parameter_count() * (1 + 2 * parts.model.inputs()) *
                             parts.model.feature_width());
  return std::make_shared<Flex>(options, parts);
}

}  // namespace flexplore::detail
