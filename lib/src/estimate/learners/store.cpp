#include "estimate/learners/store.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace flexplore::detail {
namespace {

constexpr int kRivals = 7;
constexpr int kMostWaiting = 1024;

}  // namespace

Store::Store(int capacity, Dynamics& dynamics, double forgetting)
    : dynamics_(dynamics),
      forgetting_(forgetting),
      kept_(capacity, dynamics.model().states(), dynamics.columns()),
      waiting_(kMostWaiting, dynamics.model().states(), dynamics.columns()),
      places_(kMostWaiting, kUndecided),
      kept_instruments_(Matrix::Zero(capacity, dynamics.model().states())),
      waiting_instruments_(Matrix::Zero(kMostWaiting, dynamics.model().states())),
      previous_(1, dynamics.model().states(), dynamics.columns()),
      born_(Vector::Zero(capacity)),
      z_(dynamics.columns()),
      rate_(dynamics.model().states()),
      predicted_(kMostWaiting, rate_.size()),
      rivals_(kRivals + 1, z_.size()),
      features_(dynamics.model().parameter_count(), (kRivals + 1) * dynamics.feature_width()) {}

double Store::relevance(int row) const {
  if (!dynamics_.delay_line().covers(kept_.points().row(row))) return 0;
  return forgetting_ == 1 ? 1 : std::pow(forgetting_, now_ - born_[row]);
}

void Store::offer(VectorIn z, VectorIn rate) {
  const int row = waiting_.push(z, rate);
  places_[row] = kUndecided;
  if (previous_.size() == 0) previous_.push(z, rate);
  waiting_instruments_.row(row) = previous_.points().row(0).head(rate.size());
  previous_.push(z, rate);
  ++offered_;
}

int Store::place_newest(const Context& context) {
  if (kept_.size() == 0 || kept_.size() + waiting_.size() <= kept_.capacity()) return 0;
  const int newest = waiting_.row_of(waiting_.size() - 1);
  places_[newest] = choose_place(context, newest);
  return kRivals + 1;
}

int Store::choose_place(const Context& context, int waiting_row) {
  const Eigen::Index rest = z_.size() - rate_.size();
  std::array<int, kRivals> rows{};
  for (int i = 0; i < kRivals; ++i) {
    rows[i] = context.generator.below(kept_.size());
    rivals_.row(i) << kept_instruments_.row(rows[i]), kept_.points().row(rows[i]).tail(rest);
  }
  rivals_.row(kRivals) << waiting_instruments_.row(waiting_row),
      waiting_.points().row(waiting_row).tail(rest);
  dynamics_.features(rivals_, features_);
  const int width = dynamics_.feature_width();
  const auto worth = [&](int i) {
    return context.information.gain(features_.middleCols(i * width, width));
  };
  const auto taken = places_.begin() + waiting_.size();
  double least = worth(kRivals);
  int loser = kNowhere;
  for (int i = 0; i < kRivals; ++i) {
    const double value = worth(i) * relevance(rows[i]);
    if (value <= least && std::find(places_.begin(), taken, rows[i]) == taken) {
      least = value;
      loser = rows[i];
    }
  }
  return loser;
}

void Store::admit(const Context& context) {
  now_ = offered_;
  // The weights may have moved since they came, and a pass needs every residual to be finite.
  dynamics_.predict(waiting_.points(), predicted_.topRows(waiting_.size()));
  for (int age = 0; age < waiting_.size(); ++age) {
    const int i = waiting_.row_of(age);
    z_ = waiting_.points().row(i).transpose();
    rate_ = waiting_.rates().row(i).transpose();
    if (!((predicted_.row(i).transpose() - rate_).squaredNorm() < 1e60)) continue;
    int place = places_[i];
    if (!kept_.full()) {
      place = kept_.push(z_, rate_);
    } else {
      if (place == kUndecided) place = choose_place(context, i);
      if (place == kNowhere) continue;
      kept_.set(place, z_, rate_);
    }
    kept_instruments_.row(place) = waiting_instruments_.row(i);
    born_[place] = now_ - waiting_.size() + age + 1;
  }
  waiting_.clear();
}

void Store::serialize(Archive& archive) {
  kept_.serialize(archive);
  waiting_.serialize(archive);
  archive.numbers(born_.head(kept_.size()));
  archive.number(offered_);
  archive.number(now_);
  for (int i = 0; i < waiting_.size() && archive.version() >= 2; ++i) {
    archive.integer(places_[i], kUndecided, kept_.size() - 1);
  }
  if (archive.version() >= 3) {
    archive.numbers(kept_instruments_.topRows(kept_.size()));
    archive.numbers(waiting_instruments_.topRows(waiting_.size()));
    previous_.serialize(archive);
    return;
  }
  // Older versions kept no instruments, so each of their transitions is judged at its own state.
  kept_instruments_.topRows(kept_.size()) = kept_.points().leftCols(rate_.size());
  waiting_instruments_.topRows(waiting_.size()) = waiting_.points().leftCols(rate_.size());
  previous_.clear();
}

}  // namespace flexplore::detail
