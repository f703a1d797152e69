// FLEX: linearise the next features in the input, v(u) = v + S u, and maximise v(u)' M^-1 v(u).

#include "policies/policies.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class Flex final : public Policy {
 public:
  Flex(const policy::Flex& options, const Parts& parts)
      : options_(options),
        limits_(parts.limits),
        d_(parts.model.states()),
        m_(parts.model.inputs()),
        r_(parts.model.sparsity().width),
        point_(1, d_ + m_),
        drift_(1, d_),
        z_(d_ + m_),
        rate_(d_),
        directions_(d_ + m_, m_),
        slopes_(d_, m_),
        features_(parts.model.parameter_count(), (1 + m_) * r_),
        whitened_(parts.information.dimension(), features_.cols()),
        q_(m_, m_),
        blind_(m_, m_),
        b_(m_),
        draw_(m_) {
    for (const Sparsity::Block& block : parts.model.sparsity().blocks) {
      live_.insert(live_.end(), block.outputs.begin(), block.outputs.end());
    }
  }

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    const bool paper = options_.row || options_.random_row;
    // Expand around the state that follows from no input, or from as little as the limits allow.
    u.setZero();
    if (!paper) limits_.project(u);
    point_ << x.transpose(), u.transpose();
    context.model.predict(point_, drift_);
    z_ << x + context.dt * drift_.transpose(), u;
    directions_.topRows(d_).setZero();
    directions_.bottomRows(m_).setIdentity();
    hold_inputs(context);

    if (paper) {
      directions_.bottomRows(m_).setZero();
      context.model.feature_slopes(z_, directions_, features_);
      keep_row(context.model.sparsity(),
               options_.row ? *options_.row
                            : live_[context.generator.below(static_cast<int>(live_.size()))]);
    } else {
      hold_inputs(context);  // the second step takes a force from the speed to the position
      context.model.feature_slopes(z_, directions_, features_);
      follow_late_inputs(context);
    }

    context.information.whiten(features_, whitened_);
    const Eigen::Map<const Matrix> stacked(whitened_.data(), whitened_.rows() * r_, 1 + m_);
    for (Index i = 0; i < m_; ++i) {
      for (Index j = 0; j <= i; ++j)
        q_(i, j) = q_(j, i) = stacked.col(1 + i).dot(stacked.col(1 + j));
      b_[i] = -stacked.col(1 + i).dot(stacked.col(0));
    }
    b_ += q_.lazyProduct(u);
    if (!paper && m_ > 1) stir_blind_inputs(context.generator);
    maximize_or_draw(limits_, context.generator, q_, b_, u);
  }

 private:
  /// directions = dz/du. This holds the input for one more step of the linearised model.
  void hold_inputs(const Context& context) {
    context.model.slopes(z_, directions_, rate_, slopes_);
    directions_.topRows(d_) += context.dt * slopes_;
  }

  /// Holds the inputs until each has reached the features, or has stopped spreading.
  void follow_late_inputs(const Context& context) {
    const auto reached_states = [&] { return (directions_.array() != 0).count(); };
    const auto some_input_is_late = [&] {
      for (Index j = 1; j <= m_; ++j) {
        if ((features_.middleCols(j * r_, r_).array() == 0).all()) return true;
      }
      return false;
    };
    while (some_input_is_late()) {
      const Index before = reached_states();
      hold_inputs(context);
      context.model.feature_slopes(z_, directions_, features_);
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
  InputLimits& limits_;
  Index d_, m_, r_;
  std::vector<int> live_;
  Matrix point_, drift_;
  Vector z_, rate_;
  Matrix directions_, slopes_, features_, whitened_, q_, blind_;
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
  require_memory("FLEX", 16.0 * parts.model.parameter_count() * (1 + parts.model.inputs()) *
                             parts.model.sparsity().width);
  return std::make_shared<Flex>(options, parts);
}

}  // namespace flexplore::detail
