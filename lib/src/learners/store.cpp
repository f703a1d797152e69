#include "learners/store.hpp"

#include <array>
#include <cmath>

namespace flexplore::detail {
namespace {

constexpr int kRivals = 7;
constexpr int kMostWaiting = 1024;

}  // namespace

Store::Store(int capacity, const Model& model, double forgetting)
    : forgetting_(forgetting),
      kept_(capacity, model.states(), model.inputs()),
      waiting_(kMostWaiting, model.states(), model.inputs()),
      born_(Vector::Zero(capacity)),
      z_(model.states() + model.inputs()),
      rate_(model.states()),
      predicted_(1, model.states()),
      rivals_(kRivals + 1, z_.size()),
      features_(model.parameter_count(), (kRivals + 1) * model.feature_width()) {}

double Store::relevance(int row) const {
  return forgetting_ == 1 ? 1 : std::pow(forgetting_, now_ - born_[row]);
}

void Store::offer(VectorIn z, VectorIn rate) {
  waiting_.push(z, rate);
  ++offered_;
}

void Store::admit(const Context& context) {
  now_ = offered_;
  for (int i = 0; i < waiting_.size(); ++i) {
    z_ = waiting_.points().row(i).transpose();
    rate_ = waiting_.rates().row(i).transpose();
    // The weights may have moved since it came, and a pass needs every residual to be finite.
    context.model.predict(waiting_.points().middleRows(i, 1), predicted_);
    if (!((predicted_.transpose() - rate_).squaredNorm() < 1e60)) continue;
    admit_one(context, now_ - waiting_.size() + i + 1);
  }
  waiting_.clear();
}

void Store::admit_one(const Context& context, double born) {
  if (!kept_.full()) {
    born_[kept_.push(z_, rate_)] = born;
    return;
  }
  std::array<int, kRivals> rows{};
  for (int i = 0; i < kRivals; ++i) {
    rows[i] = context.generator.below(kept_.size());
    rivals_.row(i) = kept_.points().row(rows[i]);
  }
  rivals_.row(kRivals) = z_.transpose();
  context.model.features(rivals_, features_);
  const int width = context.model.feature_width();
  const auto worth = [&](int i) {
    return context.information.gain(features_.middleCols(i * width, width));
  };
  double least = worth(kRivals);
  int loser = -1;
  for (int i = 0; i < kRivals; ++i) {
    const double value = worth(i) * relevance(rows[i]);
    if (value <= least) {
      least = value;
      loser = rows[i];
    }
  }
  if (loser < 0) return;
  kept_.set(loser, z_, rate_);
  born_[loser] = born;
}

void Store::serialize(Archive& archive) {
  kept_.serialize(archive);
  waiting_.serialize(archive);
  archive.numbers(born_.head(kept_.size()));
  archive.number(offered_);
  archive.number(now_);
}

}  // namespace flexplore::detail
