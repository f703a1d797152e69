// FLEX where the information is that of the readings.

#include "estimation/forecast.hpp"

namespace flexplore::detail {
namespace {

/// An input reaches a sensor late, so the rule counts the readings of this many long steps.
constexpr int kFlexStrides = 3;

/// The paper's rule on the next readings: it takes their features as affine in an input that is
/// held, v(u) = v + S u, and maximises the sum of v(u)' M^-1 v(u).
class ReadingFlex final : public Policy {
 public:
  ReadingFlex(const Track::Belief& belief, const Plant& plant, const Parts& parts)
      : limits_(parts.limits),
        law_(parts.law),
        has_purpose_(parts.purpose != nullptr),
        planner_(make_reading_policy(policy::Lookahead{}, belief, plant, parts)),
        m_(parts.model.inputs()),
        forecast_(belief, plant, parts, 1 + m_, 1 + kFlexStrides),
        inputs_(1 + m_, m_),
        whitened_(parts.information.dimension() * (1 + kFlexStrides) * plant.sensors.size(),
                  1 + m_),
        q_(m_, m_),
        b_(m_),
        centre_(m_) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    // This rule's view is too short for a purpose, or against a controller: it then does worse
    // than with no purpose, or than a binary signal.
    if (has_purpose_ || law_.is_active()) return planner_->choose(context, x, u);
    limits_.middle(centre_);
    inputs_.rowwise() = centre_.transpose();
    inputs_.bottomRows(m_).diagonal() += limits_.amplitude() / 2;
    forecast_.begin();
    forecast_.step(inputs_, 1);
    for (int i = 0; i < kFlexStrides; ++i) forecast_.step(inputs_, forecast_.stride());
    for (int c = 0; c <= m_; ++c) {
      const auto features = forecast_.features(c);
      context.information.whiten(
          features, Eigen::Map<Matrix>(whitened_.col(c).data(), context.information.dimension(),
                                       features.cols()));
      if (c == 0) continue;
      const double probe = inputs_(c, c - 1) - centre_[c - 1];
      whitened_.col(c) = (whitened_.col(c) - whitened_.col(0)) * (probe > 0 ? 1 / probe : 0);
    }
    for (int i = 0; i < m_; ++i) {
      for (int j = 0; j <= i; ++j)
        q_(i, j) = q_(j, i) = whitened_.col(1 + i).dot(whitened_.col(1 + j));
      b_[i] = -whitened_.col(1 + i).dot(whitened_.col(0));
    }
    b_ += q_.lazyProduct(centre_);
    maximize_or_draw(limits_, context.generator, q_, b_, u);
  }

  void serialize(Archive& archive) override { planner_->serialize(archive); }

 private:
  InputLimits& limits_;
  const NominalLaw& law_;
  bool has_purpose_;
  std::shared_ptr<Policy> planner_;
  int m_;
  Forecast forecast_;
  Matrix inputs_, whitened_, q_;
  Vector b_, centre_;
};

}  // namespace

std::shared_ptr<Policy> make_reading_policy(const policy::Flex& options,
                                            const Track::Belief& belief, const Plant& plant,
                                            const Parts& parts) {
  if (options.row || options.random_row) return make_policy(options, parts);
  return std::make_shared<ReadingFlex>(belief, plant, parts);
}

}  // namespace flexplore::detail
