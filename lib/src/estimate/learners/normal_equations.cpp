#include "estimate/learners/normal_equations.hpp"

#include <algorithm>
#include <utility>

namespace flexplore::detail {

NormalEquations::NormalEquations(GramInverse& information, const Centring& centring, int most_rows)
    : factors(information.factors()), descent(Vector::Zero(information.prior().size())) {
  information.prepare(centring);
  blocks = information.blocks();
  int stride = 0;
  for (const Factor& factor : factors) {
    products.emplace_back(factor.size());
    stride = std::max(stride, factor.stride());
  }
  constexpr int kScratchRows = 3;
  rows_.resize(static_cast<std::size_t>(std::max(kScratchRows, most_rows)) * stride);
}

void NormalEquations::clear(const Centring& centring) {
  for (GramInverse::Block& block : blocks) block.centre_as(centring);
  for (Triangle& product : products) product.clear();
  descent.setZero();
}

void NormalEquations::add_row(const GramInverse::Block& block, const double* column, double weight,
                              double residual) {
  const Factor& factor = factors[block.factor];
  Eigen::Map<Vector> row(rows_.data() + waiting_++ * factor.stride(), factor.size());
  GramInverse::gather(block, column, weight, row.data());
  descent.segment(block.offset, factor.size()) += residual * row;
}

void NormalEquations::flush(const GramInverse::Block& block) {
  products[block.factor].add_outer(rows_.data(), std::exchange(waiting_, 0));
}

void NormalEquations::invert_column(int block, double shift, int j) {
  factors[block].invert_column(products[block], shift, j, rows_.data());
}

void NormalEquations::add_step(VectorIn pull, VectorOut theta) {
  for (const GramInverse::Block& block : blocks) {
    const Factor& factor = factors[block.factor];
    double* step = rows_.data();
    std::fill_n(step, factor.stride(), 0);
    for (int j = 0; j < factor.size(); ++j) {
      step[j] = descent[block.offset + j] - pull[block.parameters[j]];
    }
    factor.solve(step, step + factor.stride());
    for (int j = 0; j < factor.size(); ++j) theta[block.parameters[j]] += step[j];
  }
}

}  // namespace flexplore::detail
