#include "estimate/learners/replay.hpp"

#include <algorithm>

#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

/// Where each newcomer takes a random place, a memory of size s forgets by 1 - 1 / s.
int remembered(const Dynamics& dynamics, int batch, double forgetting, int capacity) {
  const double size =
      std::min<double>(std::max({Replay::kLeastCapacity, capacity, batch}), 1 / (1 - forgetting));
  require_memory("the batch",
                 8 * (size + batch) * (dynamics.model().states() + dynamics.columns()));
  return static_cast<int>(size);
}

}  // namespace

Replay::Replay(const Dynamics& dynamics, int batch, double forgetting, int capacity)
    : forgets_(forgetting < 1),
      memory_(remembered(dynamics, batch, forgetting, capacity), dynamics.model().states(),
              dynamics.columns()),
      points_(batch, dynamics.columns()),
      rates_(batch, dynamics.model().states()),
      rows_(batch) {}

int Replay::draw(int most, VectorIn z, VectorIn rate, Generator& generator) {
  const int size = memory_.size(), count = std::min(size, most - 1);
  // Evenly spaced rows give a quieter gradient than independent ones.
  const double offset = 0 < count && count < size ? generator.uniform(0, 1) : 0;
  const double stride = count > 0 ? static_cast<double>(size) / count : 0;
  for (int i = 0; i < count; ++i) {
    rows_[i] = std::min(static_cast<int>((i + offset) * stride), size - 1);
  }
  const auto copy = [&](const auto& from, VectorIn newest, Matrix& to) {
    for (Eigen::Index j = 0; j < to.cols(); ++j) {
      const double* const column = from.col(j).data();
      double* const batch = to.col(j).data();
      for (int i = 0; i < count; ++i) batch[i] = column[rows_[i]];
      batch[count] = newest[j];
    }
  };
  copy(memory_.points(), z, points_);
  copy(memory_.rates(), rate, rates_);
  return count + 1;
}

void Replay::keep(VectorIn z, VectorIn rate, Generator& generator) {
  ++offered_;
  if (!memory_.full()) {
    memory_.push(z, rate);
    return;
  }
  const double chance = forgets_ ? 1 : memory_.size() / offered_;
  if (generator.uniform(0, 1) < chance) memory_.set(generator.below(memory_.size()), z, rate);
}

void Replay::serialize(Archive& archive) {
  if (archive.version() >= 2) {
    memory_.serialize(archive);
    archive.number(offered_);
    return;
  }
  // Version 1 kept the latest batch.
  Transitions window(static_cast<int>(points_.rows()), static_cast<int>(rates_.cols()),
                     static_cast<int>(points_.cols()));
  window.serialize(archive);
  for (; offered_ < window.size(); ++offered_) {
    const int row = window.row_of(static_cast<int>(offered_));
    memory_.push(window.points().row(row).transpose(), window.rates().row(row).transpose());
  }
}

}  // namespace flexplore::detail
