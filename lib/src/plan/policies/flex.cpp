// FLEX as the paper has it. The default's extensions are in extended_flex.cpp.

#include "plan/policies/flex_rule.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

using Eigen::Index;

FlexRule::FlexRule(const Parts& parts, int most_directions)
    : dynamics(parts.dynamics),
      information(parts.sought()),
      limits(parts.limits),
      d(parts.model.states()),
      m(parts.model.inputs()),
      r(dynamics.feature_width()),
      z(d + m),
      next(d),
      held(d + m, m),
      slopes(d, m),
      directions(Matrix::Zero(d + m, most_directions)),
      features(parts.model.parameter_count(), (1 + most_directions) * r),
      whitened(information.dimension(), features.cols()),
      q(m, m),
      b(m) {}

void FlexRule::expand_after(VectorIn x, VectorIn u) {
  z << x, limits.nominal() + u;
  Eigen::Map<Matrix> point(z.data(), 1, d + m);
  dynamics.advance(point, point.leftCols(d));
  held.topRows(d).setZero();
  held.bottomRows(m).setIdentity();
  hold();
}

void FlexRule::hold() {
  dynamics.step_slopes(z, held, next, slopes);
  held.topRows(d) = slopes;
}

void FlexRule::differentiate(Index count) {
  dynamics.feature_slopes(z, directions.leftCols(count), features.leftCols((1 + count) * r));
}

Eigen::Map<Matrix> FlexRule::whiten(Index count) {
  const Index columns = (1 + count) * r;
  information.whiten(features.leftCols(columns), whitened.leftCols(columns));
  return {whitened.data(), whitened.rows() * r, 1 + count};
}

void FlexRule::form_quadratic(MatrixIn whitened_columns) {
  const auto column = [&](Index j) { return whitened_columns.col(j); };
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j <= i; ++j) q(i, j) = q(j, i) = column(1 + i).dot(column(1 + j));
    b[i] = -column(1 + i).dot(column(0));
  }
  for (Index j = 0; j < m; ++j) b += (z[d + j] - limits.nominal()[j]) * q.col(j);
}

void maximize_or_draw(InputLimits& limits, Generator& generator, MatrixIn q, VectorIn b,
                      VectorOut u) {
  const double signal = q.trace() + b.lpNorm<1>();
  if (signal > 0 && signal < 1e300) {
    limits.maximize(q, b, u);
  } else {
    limits.draw_extreme(generator, u);
  }
}

void serialize_as_rule(int inputs, int gentle, Archive& archive) {
  Vector persistence = Vector::Ones(inputs);
  archive.integer(gentle, 0, 1);
  archive.numbers(persistence);
}

namespace {

/// The rule on one output: a fixed one, or one drawn at each step from those with parameters.
class PaperFlex final : public Policy {
 public:
  PaperFlex(std::optional<int> row, const Parts& parts)
      : row_(row),
        rule_(parts, parts.model.inputs()),
        gentle_(features_are_affine_in_inputs(parts.model, parts.limits) ? 0 : 1) {
    for (const Sparsity::Block& block : parts.dynamics.sparsity().blocks) {
      live_.insert(live_.end(), block.outputs.begin(), block.outputs.end());
    }
  }

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    u.setZero();
    rule_.expand_after(x, u);
    rule_.directions.topRows(rule_.d) = rule_.held.topRows(rule_.d);  // B
    rule_.differentiate(rule_.m);                                     // v and D B
    keep_row(row_ ? *row_ : live_[context.generator.below(static_cast<int>(live_.size()))]);
    rule_.form_quadratic(rule_.whiten(rule_.m));
    maximize_or_draw(rule_.limits, context.generator, rule_.q, rule_.b, u);
  }

  /// A run may go on under either rule.
  void serialize(Archive& archive) override {
    serialize_as_rule(static_cast<int>(rule_.m), gentle_, archive);
  }

 private:
  /// Clears the features of every other output.
  void keep_row(int row) {
    for (const Sparsity::Block& block : rule_.dynamics.sparsity().blocks) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) {
        if (block.outputs[c] == row) continue;
        for (Index column = c; column < rule_.features.cols(); column += rule_.r) {
          for (const int i : block.parameters) rule_.features(i, column) = 0;
        }
      }
    }
  }

  std::optional<int> row_;
  FlexRule rule_;
  int gentle_;
  std::vector<int> live_;
};

}  // namespace

std::shared_ptr<Policy> make_policy(const policy::Flex& options, const Parts& parts) {
  if (options.row) require_between("row", *options.row, 0, parts.model.states() - 1);
  require(!options.row || !options.random_row, "give either row or random_row, not both");
  if (parts.layer_gain != nullptr) return make_layer_flex(parts);
  require_memory("FLEX", 16.0 * parts.model.parameter_count() * (1 + 2 * parts.model.inputs()) *
                             parts.dynamics.feature_width());
  if (options.row || options.random_row) return std::make_shared<PaperFlex>(options.row, parts);
  return make_extended_flex(parts);
}

}  // namespace flexplore::detail
