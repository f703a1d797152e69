// Lets a user's policy work with an integrator under which M packs its features otherwise.

#include <utility>

#include "model/state.hpp"
#include "plan/policies/policies.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class OwnPolicy final : public Policy, private Information {
 public:
  OwnPolicy(std::shared_ptr<Policy> own, const Parts& parts)
      : own_(std::move(own)),
        sparsity_(sparsity_of(parts.model)),
        information_(parts.information) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    own_->choose(
        {context.model, *this, context.inputs, context.generator, context.dt, context.step}, x, u);
  }
  void serialize(Archive& archive) override { own_->serialize(archive); }

 private:
  double gain(MatrixIn features) override { return information_.gain(unpacked(features)); }
  [[nodiscard]] int dimension() const override { return information_.dimension(); }

  void whiten(MatrixIn features, MatrixOut whitened) override {
    require_shape("whitened", whitened, dimension(), features.cols());
    const auto columns = unpacked(features);
    if (whitened_.cols() < columns.cols()) whitened_.resize(dimension(), columns.cols());
    information_.whiten(columns, whitened_.leftCols(columns.cols()));
    whitened.setZero();
    for_each_part(features.cols(), [&](const Sparsity::Block& /*block*/, Index from, Index to) {
      whitened.col(from) += whitened_.col(to);
    });
  }

  /// Calls visit(block, packed column, its output's own column).
  template <class Visit>
  void for_each_part(Index columns, const Visit& visit) const {
    for (Index j = 0; j < columns; ++j) {
      const Index c = j % sparsity_.width;
      for (const Sparsity::Block& block : sparsity_.blocks) {
        if (c >= std::ssize(block.outputs)) continue;
        visit(block, j, j / sparsity_.width * information_.weights().size() + block.outputs[c]);
      }
    }
  }

  /// The features with one column for each output.
  Eigen::Ref<const Matrix> unpacked(MatrixIn features) {
    require_shape("features", features, information_.prior().size(), features.cols());
    const Index points = (features.cols() + sparsity_.width - 1) / sparsity_.width;
    const Index columns = points * information_.weights().size();
    if (unpacked_.cols() < columns) unpacked_.resize(features.rows(), columns);
    unpacked_.leftCols(columns).setZero();
    for_each_part(features.cols(), [&](const Sparsity::Block& block, Index from, Index to) {
      for (const int i : block.parameters) unpacked_(i, to) = features(i, from);
    });
    return unpacked_.leftCols(columns);
  }

  std::shared_ptr<Policy> own_;
  const Sparsity& sparsity_;
  GramInverse& information_;
  Matrix unpacked_ = Matrix(information_.prior().size(), 0);
  Matrix whitened_ = Matrix(information_.dimension(), 0);
};

}  // namespace

std::shared_ptr<Policy> make_policy(const std::shared_ptr<Policy>& own, const Parts& parts) {
  require(own != nullptr, "the policy is null");
  if (&parts.dynamics.sparsity() == &sparsity_of(parts.model)) return own;
  return std::make_shared<OwnPolicy>(own, parts);
}

}  // namespace flexplore::detail
