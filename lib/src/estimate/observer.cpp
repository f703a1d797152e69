#include "estimate/observer.hpp"

#include "support/angles.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

Observer::Observer(const Options& options, Dynamics& dynamics, InputHistory& history)
    : d_(dynamics.model().states()),
      m_(dynamics.model().inputs()),
      angles_(options.angles),
      dynamics_(dynamics),
      history_(history),
      gate_(2 * d_ + m_),
      sample_(Vector::Zero(2 * d_ + m_)),
      transition_(dynamics.columns() + d_),
      recent_(options.smoothing, d_, dynamics.columns()) {
  for (const int angle : angles_) require_between("an index in angles", angle, 0, d_ - 1);
}

Observer::Verdict Observer::follow(VectorIn reading,
                                   const std::optional<Eigen::Ref<const Vector>>& applied) {
  auto input = sample_.segment(d_, m_);
  auto change = sample_.tail(d_);
  input = history_.applied(0);
  if (applied && *applied != input) {
    input = *applied;
    if (gate_.passes(d_, input)) {
      history_.correct(input);
    } else {
      history_.doubt();
    }
  }
  change = reading - state();
  for (const int k : angles_) change[k] = wrapped(change[k]);
  change /= dynamics_.dt();

  write_point();
  if (standing_ == kPredicted || !gate_.passes(0, sample_)) {
    drop(reading, is_familiar() && !gate_.passes(d_ + m_, change));
    return Verdict::wild;
  }
  gate_.accept(sample_);
  transition_.tail(d_) = change;
  sample_.head(d_) = reading;
  standing_ = gate_.passes(0, reading) ? kFamiliar : kUnfamiliar;
  if (!history_.covers(dynamics_.delay_line())) {
    recent_.clear();
    return Verdict::waiting;
  }
  return recent_.capacity() == 1 ? Verdict::ready : smooth();
}

void Observer::jump(VectorIn reading) {
  recent_.clear();
  if (Gate::is_absurd(reading)) {
    standing_ = kPredicted;
    return;
  }
  sample_.head(d_) = reading;
  standing_ = gate_.passes(0, reading) ? kFamiliar : kUnfamiliar;
}

void Observer::write_point() {
  transition_.head(d_) = state();
  history_.write_row(dynamics_.delay_line(), transition_.segment(d_, dynamics_.columns() - d_));
}

/// The transition is lost. So is the reading if it is to blame, until that has gone on for longer
/// than a burst: the machine may really be there.
void Observer::drop(VectorIn reading, bool has_leapt) {
  const bool absurd = Gate::is_absurd(reading);
  const bool suspect = has_leapt || !gate_.passes(0, reading);
  const bool rejected = absurd || (suspect && gate_.may_be_burst());
  gate_.drop(absurd || (standing_ != kPredicted && Gate::is_absurd(sample_)));
  recent_.clear();
  if (!rejected) {
    sample_.head(d_) = reading;
    standing_ = suspect ? kUnfamiliar : kFamiliar;
    return;
  }
  Eigen::Map<Matrix> next(transition_.tail(d_).data(), 1, d_);
  dynamics_.advance(as_row(point()), next);
  if (gate_.passes(0, rate())) sample_.head(d_) = rate();
  standing_ = kPredicted;
}

Observer::Verdict Observer::smooth() {
  recent_.push(point(), rate());
  if (!recent_.full()) return Verdict::waiting;
  // The mean rate is the difference of two states far apart, so their noise counts for less.
  const auto points = recent_.points();
  for (Eigen::Index i = 0; i < points.cols(); ++i) {
    const bool wraps = std::ranges::find(angles_, i) != angles_.end();
    const auto offsets = points.col(i).array() - transition_[i];
    transition_[i] += wraps ? offsets.unaryExpr(&wrapped).mean() : offsets.mean();
  }
  transition_.tail(d_) = recent_.rates().colwise().mean().transpose();
  return Verdict::ready;
}

void Observer::serialize(Archive& archive) {
  gate_.serialize(archive);
  recent_.serialize(archive);
  if (archive.version() >= 2) {
    archive.integer(standing_, kFamiliar, kPredicted);
  } else {
    standing_ = gate_.passes(0, state()) ? kFamiliar : kUnfamiliar;
  }
}

}  // namespace flexplore::detail
