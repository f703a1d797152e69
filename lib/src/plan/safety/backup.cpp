#include "plan/safety/backup.hpp"

#include <algorithm>
#include <cmath>

#include "support/product.hpp"

namespace flexplore::detail {
namespace {

/// The multiplications that a step spends on the regulator.
constexpr int kRiccatiWork = 40'000;
constexpr int kFirstEffort = 8;
constexpr double kDiscount = 0.002;

}  // namespace

Backup::Backup(const LinearModel& model)
    : model_(model),
      n_(model.size()),
      m_(model.inputs()),
      step_(n_, n_ + m_),
      turned_(n_ + m_, n_),
      cost_(n_, n_),
      value_(Matrix::Zero(n_, n_)),
      product_(step_),
      total_(n_ + m_, n_ + m_),
      gain_(Matrix::Zero(n_, m_)),
      kept_gain_(gain_),
      passive_gain_(gain_),
      factor_(m_),
      column_(m_) {
  for (int j = 0; j < m_; ++j) passive_gain_(model.input_head(j), j) = -1;
  kept_gain_ = passive_gain_;
}

/// Each row of `turned_` is a memory, or a change, that is taken through one step.
void Backup::write_system(const Sizes& sizes) {
  turned_.setIdentity();
  model_.age_inputs(turned_);
  for (int j = 0; j < m_; ++j) turned_(n_ + j, model_.input_head(j)) = 1;
  auto changes = total_.leftCols(model_.outputs());
  changes.setZero();
  add_product(changes, turned_, model_.coefficients());
  model_.age_outputs(turned_);
  cost_.setZero();
  const auto price = [&](int head, double size, double aim) {
    const double weight = 1 / (size * size);
    cost_(head, head) = weight;
    cost_(0, head) = cost_(head, 0) = -weight * aim;
    cost_(0, 0) += weight * aim * aim;
  };
  for (int k = 0; k < model_.outputs(); ++k) {
    turned_.col(model_.output_head(k)) += changes.col(k);
    price(model_.output_head(k), sizes.outputs[k], sizes.aims[k]);
  }
  for (int j = 0; j < m_; ++j)
    price(model_.input_head(j), sizes.inputs[j], sizes.aims[model_.outputs() + j]);
  // A mode that no input reaches must not make the value grow for ever.
  turned_ *= 1 - kDiscount;
  step_ = turned_.transpose();
}

void Backup::improve(const Sizes& sizes, bool is_first) {
  write_system(sizes);
  const double work = 2 * std::pow(n_, 3);
  for (int left =
           (is_first ? kFirstEffort : 1) * std::clamp(static_cast<int>(kRiccatiWork / work), 2, 6);
       left > 0; --left) {
    value_ += cost_;
    product_.setZero();
    add_product(product_, value_, step_);
    total_.setZero();
    add_product(total_, turned_, product_);
    auto price = total_.bottomRightCorner(m_, m_);
    price.diagonal() += sizes.changes.cwiseAbs2().cwiseInverse();
    factor_.compute(price);
    for (int i = 0; i < n_; ++i) {
      column_ = -total_.col(i).tail(m_);
      factor_.solveInPlace(column_);
      gain_.row(i) = column_.transpose();
    }
    auto rest = total_.topLeftCorner(n_, n_);
    add_product(rest, gain_, total_.bottomLeftCorner(m_, n_));
    value_ = (rest + rest.transpose()) / 2;
    if (factor_.info() == Eigen::Success && value_.squaredNorm() + gain_.squaredNorm() < 1e200)
      continue;
    value_.setZero();
    gain_.setZero();
  }
}

void Backup::serialize(Archive& archive) {
  archive.numbers(value_);
  archive.numbers(gain_);
  archive.numbers(kept_gain_);
}

}  // namespace flexplore::detail
