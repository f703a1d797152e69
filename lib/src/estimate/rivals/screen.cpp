#include "estimate/rivals/screen.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/evidence.hpp"
#include "estimate/posterior.hpp"
#include "support/product.hpp"

namespace flexplore::detail {
namespace {

/// A change is sought at the end of each of this many blocks of time.
constexpr int kTimeBlocks = 32;
/// In half ranges. Far above the integrator's noise.
constexpr double kInputDifference = 1e-3;

int count_columns(const Candidates& candidates, int first, std::vector<int>& columns) {
  for (const Term& term : candidates.terms) {
    columns.push_back(first);
    if (term.form != Form::change) first += term.entry().sizes;
  }
  return first;
}

}  // namespace

Screen::Screen(const Plant& plant, const Plant& own, const Prior& prior, int batch)
    : plant_(plant),
      prior_(prior),
      candidates_(own),
      d_(plant.dynamics.model().states()),
      m_(plant.dynamics.model().inputs()),
      n_(plant.dynamics.model().parameter_count()),
      nuisances_(n_ + 1),
      sensitivity_(Matrix::Zero(count_columns(candidates_, nuisances_ + 1, columns_), 2 * d_)),
      carried_(sensitivity_),
      cross_(Matrix::Zero(sensitivity_.rows(), nuisances_)),
      band_(Matrix::Zero(sensitivity_.rows(), kMostValues)),
      score_(Vector::Zero(sensitivity_.rows())),
      precision_(Vector::Ones(nuisances_)),
      innovations_(plant.sensors.size()),
      points_(batch, plant.dynamics.columns()),
      rates_(batch, d_),
      by_input_(Matrix::Zero(d_, batch * candidates_.inputs())),
      signals_(Vector::Zero(candidates_.states() + candidates_.inputs() + 1)),
      last_input_(Vector::Zero(candidates_.inputs())),
      change_(Vector::Zero(d_)),
      feature_(score_),
      direction_(d_),
      factor_(nuisances_),
      inverse_(nuisances_, nuisances_),
      crossed_(nuisances_, kMostValues),
      moves_(crossed_),
      scales_(nuisances_),
      step_(nuisances_),
      errors_(Vector::Zero(own.dynamics.model().parameter_count())),
      euler_shift_(errors_),
      tried_{candidates_.terms[0], 0, true, errors_, errors_} {
  for (const Term& term : candidates_.terms) {
    leads_.push_back({term, 0, true, errors_, errors_});
    if (term.form == Form::change) changed_.push_back(term.target);
  }
  so_far_.setZero(nuisances_ + 1, kTimeBlocks * std::ssize(changed_));
}

void Screen::begin(const Samples& samples, int first, const Hypothesis& hypothesis) {
  candidates_.scale_to(samples, first, plant_.dynamics, hypothesis.theta);
  prior_.write_precision(hypothesis.theta, precision_.head(n_));
  precision_.head(n_) *= kWeakPrior;
  size_ = static_cast<int>(hypothesis.filtered_states());
  expected_ = samples.size() - first;
  taken_ = blocks_ = follows_ = 0;
  for (Matrix* sum : {&sensitivity_, &cross_, &band_}) sum->setZero();
  score_.setZero();
  squares_ = readings_ = 0;
  innovations_.clear();
}

void Screen::add_batch(const Linearization& steps, int count) {
  const DelayLine& delay_line = plant_.dynamics.delay_line();
  for (int j = 0; j < candidates_.inputs(); ++j) {
    const int index = candidates_.states() + j;
    const double difference = kInputDifference * candidates_.half_range(index);
    // It goes towards the middle, where the model is defined.
    const auto difference_at = [&](int i) {
      const double u = steps.points(i, delay_line.column_of(delay_line.lag(), d_, m_) + j);
      return u < candidates_.middle(index) ? difference : -difference;
    };
    points_.topRows(count) = steps.points.topRows(count);
    for (int i = 0; i < count; ++i) {
      for (int lag = 0; lag < delay_line.count; ++lag)
        points_(i, d_ + lag * m_ + j) += difference_at(i);
    }
    plant_.dynamics.predict(points_.topRows(count), rates_.topRows(count),
                            {steps.durations.data(), static_cast<std::size_t>(count)});
    for (int i = 0; i < count; ++i) {
      auto slope = by_input_.col(i * candidates_.inputs() + j);
      slope = (steps.durations[i] * rates_.row(i).transpose() - steps.change(i)) / difference_at(i);
      if (!slope.allFinite()) slope.setZero();
    }
  }
}

void Screen::close_blocks(int until) {
  for (; blocks_ < until; ++blocks_) {
    for (int k = 0; k < std::ssize(changed_); ++k) {
      so_far_.col(k * kTimeBlocks + blocks_) << cross_.col(changed_[k]).head(nuisances_),
          score_[changed_[k]];
    }
  }
}

void Screen::add_sample(const Samples::Sample& sample, int index) {
  const double elapsed = std::min(static_cast<double>(taken_++) / std::max(expected_, 1), 1.0);
  close_blocks(static_cast<int>(elapsed * kTimeBlocks));
  index_ = index;
  signals_[signals_.size() - 1] = 2 * elapsed - 1;
  // The filter may have started again too.
  if (!sample.is_jump() && sensitivity_.squaredNorm() < 1e100) return;
  sensitivity_.setZero();
  signals_.head(candidates_.states()) = sample.point.head(candidates_.states());
  change_.setZero();
  follows_ = 0;
}

void Screen::push(const Term& term, int column, double duration, const Transition& transition) {
  const int inputs = candidates_.inputs();
  const auto by_input = [&](int j) { return by_input_.col(index_ * inputs + j); };
  if (!term.is_static()) {
    // An input that is late by a share of the step is the last one for that share.
    for (int j = 0; j < inputs; ++j) {
      if (term.target != Term::kAll && term.target != j) continue;
      const double back = last_input_[j] - signals_[candidates_.states() + j];
      carried_.row(column).head(d_) += back / kSmall * by_input(j).transpose();
    }
    return;
  }
  std::array<double, kMostValues> secants{};
  term.write_secants(term.source == Term::kNone ? 0 : signals_[term.source], secants.data());
  for (int k = 0; k < d_; ++k) {
    const double along = term.port == Port::rate ? duration * transition.reach(k, term.target)
                                                 : by_input(term.target)[k];
    double* const to = &carried_(column, k);
    for (int i = 0; i < term.entry().sizes; ++i) to[i] += along * secants.at(i);
  }
}

void Screen::add_step(const Linearization& steps, int index, const Transition& transition) {
  const int states = candidates_.states(), inputs = candidates_.inputs();
  change_ = steps.change(index);
  signals_.head(states) = (steps.state(index) + change_ / 2).head(states);
  signals_.segment(states, inputs) =
      plant_.dynamics.delay_line().mean_input(steps.points.row(index), d_, m_).head(inputs);
  if (std::exchange(follows_, 1) == 0) last_input_ = signals_.segment(states, inputs);

  carried_.leftCols(d_).setZero();
  carried_.rightCols(d_) = sensitivity_.rightCols(d_);
  carried_.topLeftCorner(n_, d_) = steps.by_theta(index);
  for (const int i : plant_.held) carried_.row(i).setZero();
  carried_.row(n_).head(d_) = steps.by_delay(index);
  if (transition.is_euler) {
    direction_ = steps.by_state(index).lazyProduct(change_);
    carried_.row(nuisances_).head(d_) = (direction_ - change_).transpose() / 2;
  }
  for (std::size_t i = 0; i < columns_.size(); ++i) {
    const Term& term = candidates_.terms[i];
    if (term.scale > 0 && (term.port == Port::rate || term.port == Port::input))
      push(term, columns_[i], steps.durations[index], transition);
  }
  add_product(carried_.leftCols(d_), sensitivity_.leftCols(size_),
              transition.jacobian.topLeftCorner(d_, size_).transpose());
  sensitivity_.swap(carried_);
  last_input_ = signals_.segment(states, inputs);
  signals_.head(states) += change_.head(states) / 2;
}

void Screen::add_reading(const Reading& reading) {
  feature_.setZero();
  feature_.head(n_) = reading.by_theta;
  for (const int i : plant_.held) feature_[i] = 0;
  for (std::size_t i = 0; i < columns_.size(); ++i) {
    const Term& term = candidates_.terms[i];
    if (term.port != Port::reading || (term.target != reading.sensor && term.target != Term::kAll))
      continue;
    if (term.is_static()) {
      term.write_secants(term.source == Term::kNone ? 0 : signals_[term.source],
                         &feature_[columns_[i]]);
    } else {
      feature_[columns_[i]] = -reading.by_state.dot(change_) / kSmall;
    }
  }
  add_product(feature_, sensitivity_.leftCols(d_), reading.by_state);
  if (!(feature_.squaredNorm() < 1e100 * reading.variance)) return;
  add_product(sensitivity_.leftCols(reading.gain.size()), feature_, reading.gain.transpose(), -1);

  feature_ /= std::sqrt(reading.variance);
  score_ += reading.error / std::sqrt(reading.variance) * feature_;
  add_product(cross_, feature_, feature_.head(nuisances_).transpose());
  for (int apart = 0; apart < kMostValues; ++apart) {
    const Eigen::Index count = feature_.size() - apart;
    band_.col(apart).head(count) += feature_.head(count).cwiseProduct(feature_.tail(count));
  }
  innovations_.add(reading.sensor, reading.innovation);
  squares_ += reading.innovation * reading.innovation;
  readings_ += 1;
}

void Screen::rescale() {
  if (!(squares_ > 0)) return;
  for (Matrix* sums : {&cross_, &band_, &so_far_}) *sums *= readings_ / squares_;
  score_ *= readings_ / squares_;
}

/// The odds are those of a linear model with a normal prior on the sizes.
void Screen::weigh(Square own, Sizes score, Lead& lead) {
  const int count = lead.term.entry().sizes;
  crossed_.rightCols(kMostValues - count).setZero();
  moves_.setZero();
  add_product(moves_.leftCols(count), inverse_, crossed_.leftCols(count), -1);
  own += crossed_.transpose().lazyProduct(moves_);
  score -= crossed_.transpose().lazyProduct(step_);
  const Eigen::LLT<Square> root(Square::Identity() + kSmall * kSmall * own);
  Square covariance = Square::Zero();
  for (int k = 0; k < count && root.info() == Eigen::Success; ++k)
    covariance.col(k) = root.solve(Sizes(kSmall * kSmall * Sizes::Unit(k)));
  const Sizes sizes = covariance * score;

  Term& term = lead.term;
  std::ranges::copy(sizes, term.values.begin());
  lead.shift = moves_.topRows(errors_.size()).lazyProduct(sizes);
  for (Eigen::Index i = 0; i < errors_.size(); ++i) {
    const Sizes move = moves_.row(i).transpose();
    lead.doubt[i] = std::sqrt(std::abs(move.dot(covariance * move)));
  }
  // A small term would then have the evidence for a finding.
  lead.is_tested = covariance.diagonal().maxCoeff() * kFindingEvidence < kSmall * kSmall;
  lead.evidence =
      sizes.dot(score) - 2 * root.matrixLLT().diagonal().array().log().sum() - term.rarity;
  const bool is_backwards = sizes.maxCoeff() <= 0 && term.entry().size_range[0] >= 0;
  const bool matters = sizes.cwiseAbs().maxCoeff() > kNegligible ||
                       (lead.shift.array().abs() >
                        errors_.array().max(kNegligible * candidates_.theta().array().abs()))
                           .any();
  if (is_backwards || !matters || !std::isfinite(lead.evidence) || root.info() != Eigen::Success)
    lead.evidence = 0;
}

/// Before the change, the parameter was less by the term. So the others are those of the present.
void Screen::weigh_change(int number, Lead& lead) {
  lead.evidence = -HUGE_VAL;
  tried_.term = lead.term;
  // Blocks that are near each other test nearly the same.
  tried_.term.rarity += std::log(kTimeBlocks);
  const double unit = -lead.term.scale;
  for (int block = 0; block + 1 < kTimeBlocks; ++block) {
    const auto sums = so_far_.col(number * kTimeBlocks + block);
    crossed_.col(0) = unit * sums.head(nuisances_);
    tried_.term.centre = 2.0 * (block + 1) / kTimeBlocks - 1;
    tried_.term.width = 2.0 / kTimeBlocks;
    Square own = Square::Zero();
    own(0, 0) = unit * unit * sums[lead.term.target];
    weigh(own, unit * sums[nuisances_] * Sizes::Unit(0), tried_);
    if (tried_.evidence > lead.evidence) lead = tried_;
  }
}

/// Its size is not free: it is all of that error, or none.
void Screen::weigh_euler() {
  crossed_.col(0) = cross_.row(nuisances_).transpose();
  moves_.col(0).setZero();
  add_product(moves_.col(0), inverse_, crossed_.col(0), -1);
  const double own = band_(nuisances_, 0) + crossed_.col(0).dot(moves_.col(0));
  const double score = score_[nuisances_] - crossed_.col(0).dot(step_);
  euler_shift_ = (own - 2 * score > kEvidence ? 0.0 : 1.0) * moves_.col(0).head(errors_.size());
}

void Screen::judge() {
  close_blocks(kTimeBlocks);
  inverse_ = cross_.topRows(nuisances_);
  inverse_.diagonal() += precision_;
  scales_ = inverse_.diagonal().cwiseSqrt().cwiseInverse();
  inverse_ = scales_.asDiagonal() * inverse_ * scales_.asDiagonal();
  inverse_.diagonal().array() += 1e-14;
  factor_.compute(inverse_);
  for (int i = 0; i < nuisances_; ++i) {
    step_ = Vector::Unit(nuisances_, i);
    factor_.solveInPlace(step_);
    inverse_.col(i) = scales_[i] * scales_.cwiseProduct(step_);
  }
  step_ = inverse_.lazyProduct(score_.head(nuisances_));
  errors_ = inverse_.diagonal().head(errors_.size()).cwiseAbs().cwiseSqrt();

  weigh_euler();
  for (int i = 0, changes = 0; i < std::ssize(leads_); ++i) {
    Lead& lead = leads_[i];
    lead.term = candidates_.terms[i];
    if (lead.term.form == Form::change) {
      weigh_change(changes++, lead);
      continue;
    }
    const int column = columns_[i], count = lead.term.entry().sizes;
    crossed_.leftCols(count) = cross_.middleRows(column, count).transpose();
    Square own = Square::Zero();
    Sizes score = Sizes::Zero();
    for (int a = 0; a < count; ++a) {
      score[a] = score_[column + a];
      for (int b = a; b < count; ++b) own(a, b) = own(b, a) = band_(column + a, b - a);
    }
    weigh(own, score, lead);
  }
}

void Screen::serialize(Archive& archive) {
  candidates_.serialize(archive);
  archive.integer(size_, d_, 2 * d_);
  archive.integer(expected_, 0, 1 << 30);
  archive.integer(taken_, 0, 1 << 30);
  archive.integer(blocks_, 0, kTimeBlocks);
  archive.integer(follows_, 0, 1);
  for (Matrix* part : {&sensitivity_, &cross_, &band_, &so_far_}) archive.numbers(*part);
  for (Vector* part : {&score_, &precision_, &signals_, &last_input_, &change_})
    archive.numbers(*part);
  innovations_.serialize(archive);
}

}  // namespace flexplore::detail
