#include "estimate/layers/eigen_adam.hpp"

namespace flexplore::detail {
namespace {

/// A share of the trace that keeps the iteration from losing the directions that a factor lacks.
constexpr float kIterationShift = 1e-5F;

}  // namespace

EigenAdam::EigenAdam(int outputs, int columns)
    : bases_{Floats(columns, columns), Floats(outputs, outputs)},
      input_columns_(columns, columns),
      gradient_(outputs, columns),
      mean_(gradient_),
      square_(gradient_) {
  for (Floats& basis : bases_) basis.map().setIdentity();
  input_columns_.map().setIdentity();
}

void EigenAdam::follow(Side side, const Floats& factor, Work& work) {
  auto& [moved, change, moments] = work;
  Floats& basis = bases_.at(side);
  const float trace = factor.map().trace();
  if (!(trace > 1e-20F && trace < 1e30F)) return;
  change.reshape(factor.rows(), factor.rows()).copy(factor, 1 / trace);
  change.map().diagonal().array() += kIterationShift;
  orthonormalise(multiply(basis.view(), change, moved));

  // The moments go along. Entries are uncorrelated, so their squares mix by the squared cosines.
  moments.assign(moved.transposed());
  multiply(basis.view(), moments, change);
  basis.copy(moved);
  if (side == kInputs) input_columns_.copy(moments);
  for (Floats* moment : {&mean_, &square_}) {
    moment->copy(side == kInputs ? multiply(moment->view(), change, moments)
                                 : multiply(change.transposed(), *moment, moments));
    if (moment == &mean_) change.map() = change.map().cwiseAbs2();
  }
}

void EigenAdam::take_gradient(Work& work) {
  multiply(bases_[kAdjoints].view(), multiply(work[0].view(), input_columns_, work[1]), gradient_);
}

/// Where a layer is wider than the batch, turning the two parts costs less than their product.
void EigenAdam::take_gradient(const Floats& adjoints, const Floats& inputs, Work& work) {
  if (adjoints.columns() >= std::min(gradient_.rows(), gradient_.columns())) {
    multiply(adjoints.view(), work[1].assign(inputs.transposed()), work[0]);
    return take_gradient(work);
  }
  multiply(inputs.transposed(), input_columns_, work[1]);
  multiply(multiply(bases_[kAdjoints].view(), adjoints, work[2]).view(), work[1], gradient_);
}

const Floats& EigenAdam::step(kernel::Shares shares, Work& work) {
  kernel::take_moments(shares, gradient_, mean_, square_);
  multiply(gradient_.view(), bases_[kInputs], work[1]);
  return multiply(bases_[kAdjoints].transposed(), work[1], work[0]);
}

void EigenAdam::serialize(Archive& archive) {
  for (Floats& basis : bases_) basis.serialize(archive);
  input_columns_.assign(bases_[kInputs].transposed());
  for (Floats* matrix : {&gradient_, &mean_, &square_}) matrix->serialize(archive);
}

}  // namespace flexplore::detail
