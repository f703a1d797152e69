#include "fit/black_box/predictor.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "support/product.hpp"
#include "support/workers.hpp"

namespace flexplore::detail::black_box {
namespace {

Eigen::Map<const Vector> vector_of(const Record& record, const Predictor& predictor,
                                   StateSpace::Part part) {
  return {predictor.theta.data() + record.network.offset(part), record.network.size_of(part)};
}

/// Nearly as exact as std::tanh in absolute terms, and twice as fast.
double quick_tanh(double x) { return 1 - 2 / (std::exp(2 * x) + 1); }

}  // namespace

Record::Record(const Log& log, const Windows& rows, const StateSpace& layout, std::vector<int> read,
               const DelayLine& line, double period)
    : network(layout),
      measured(std::move(read)),
      delay_line(line),
      dt(period),
      samples(static_cast<int>(count_steps(rows) + std::ssize(rows)),
              line.columns(layout.states(), layout.inputs()), sensors()),
      stretches(rows),
      wraps(measured.size()),
      least_noise(Vector::Zero(sensors())),
      low(Vector::Constant(layout.size(), -HUGE_VAL)),
      high(-low) {
  for (const Window& stretch : stretches) {
    windows.push_back({samples.size(), stretch.steps, samples.size()});
    push_rows(log, stretch.first, stretch.first + stretch.steps, stretch.since, line,
              Vector::Zero(layout.states()), samples);
  }
  for (int t = 0; t < samples.size(); ++t) has_gaps = has_gaps || samples[t].reading.hasNaN();
}

Matrix Record::states_from(const Record& other, const Matrix& states) const {
  Matrix own = Matrix::Constant(states.rows(), samples.size(), std::nan(""));
  for (std::size_t theirs = 0, ours = 0; theirs < other.stretches.size(); ++theirs) {
    const Window& part = other.stretches[theirs];
    while (stretches.at(ours).first + stretches[ours].steps < part.first + part.steps) ++ours;
    own.middleCols(windows[ours].first + part.first - stretches[ours].first, part.steps + 1) =
        states.middleCols(other.windows[theirs].first, part.steps + 1);
  }
  return own;
}

int Record::workers() const { return dynamics ? 1 : worker_count(); }

Recursion::Recursion(const Record& record, const Predictor& predictor, const Matrix& gain_units,
                     bool has_slopes)
    : innovation(record.sensors()),
      is_read(record.sensors()),
      record_(record),
      predictor_(predictor),
      gain_units_(gain_units),
      has_slopes_(has_slopes),
      d_(record.network.states()),
      m_(record.network.inputs()),
      units_(predictor.has_units(record) ? record.network.units() : 0),
      linear_(record.network.part(predictor.theta, StateSpace::kLinear)),
      hidden_(record.network.part(predictor.theta, StateSpace::kHidden)),
      out_(record.network.part(predictor.theta, StateSpace::kOut)),
      bias_(vector_of(record, predictor, StateSpace::kBias)),
      hidden_bias_(vector_of(record, predictor, StateSpace::kHiddenBias)),
      offset_(vector_of(record, predictor, StateSpace::kOffset)),
      spread_(vector_of(record, predictor, StateSpace::kSpread)),
      rate_(vector_of(record, predictor, StateSpace::kRate)),
      point_(d_ + m_),
      activity_(units_),
      transition_(d_, d_) {
  if (has_slopes) next_slopes_ = slopes.setZero(predictor.learned + predictor.gain.size() + d_, d_);
  if (!record.dynamics) return;
  Model(record.dynamics->model()).set_parameters(predictor.theta);
  raw_rate_.resize(1, d_);
  by_theta_.resize(predictor.theta.size(), d_);
}

void Recursion::start(VectorIn first) {
  state = first;
  if (has_slopes_) slopes.setZero().bottomRows(d_).setIdentity();
}

void Recursion::read(int sample) {
  const auto reading = record_.samples[sample].reading;
  for (int j = 0; j < reading.size(); ++j) {
    const int k = record_.measured[j];
    const double seen = (reading[j] - offset_[k]) / spread_[k];
    is_read[j] = !std::isnan(seen);
    innovation[j] = is_read[j] ? seen - state[k] : 0;
    if (!record_.wraps[j] || !is_read[j]) continue;
    // The model sees an angle on the same turn as the log has it.
    innovation[j] = std::remainder(innovation[j], 2 * std::numbers::pi / spread_[k]);
    state[k] = seen - innovation[j];
  }
}

void Recursion::add_rate(double duration) {
  for (int i = 0; i < units_; ++i)
    activity_[i] = quick_tanh(hidden_bias_[i] + hidden_.row(i).dot(point_));
  for (int k = 0; k < d_; ++k) {
    next_[k] += duration * rate_[k] *
                (bias_[k] + linear_.row(k).dot(point_) + out_.row(k).head(units_).dot(activity_));
  }
  if (has_slopes_) add_rate_slopes(duration);
}

void Recursion::add_rate_slopes(double duration) {
  const auto at = [&](StateSpace::Part part) { return record_.network.offset(part); };
  const int width = d_ + m_;
  for (int k = 0; k < d_; ++k) {
    const double scale = duration * rate_[k];
    double* const column = next_slopes_.col(k).data();
    const auto add_point = [&](double* to, double factor) {
      for (int j = 0; j < width; ++j) to[j] += factor * point_[j];
    };
    add_point(column + std::ptrdiff_t{k} * width, scale);
    column[at(StateSpace::kBias) + k] += scale;
    for (int l = 0; l < d_; ++l) transition_(l, k) += scale * linear_(k, l);
    for (int i = 0; i < units_; ++i) {
      const double through = scale * out_(k, i) * (1 - activity_[i] * activity_[i]);
      add_point(column + at(StateSpace::kHidden) + std::ptrdiff_t{i} * width, through);
      column[at(StateSpace::kHiddenBias) + i] += through;
      column[at(StateSpace::kOut) + k * units_ + i] += scale * activity_[i];
      for (int l = 0; l < d_; ++l) transition_(l, k) += through * hidden_(i, l);
    }
  }
}

/// Where two inputs act in a period, it takes the mean of their rates, as Dynamics does.
void Recursion::add_euler_step(const Samples::Sample& sample) {
  const DelayLine& line = record_.delay_line;
  const auto add_leg = [&](const auto& input, double share) {
    point_.tail(m_) = (input - offset_.tail(m_)).cwiseQuotient(spread_.tail(m_));
    add_rate(share * sample.duration);
  };
  point_.head(d_) = state;
  const int late = line.column_of(line.lag(), d_, m_);
  if (line.hold == InputHold::linear) {
    add_leg(line.mean_input(sample.point, d_, m_), 0.5);
    add_leg(line.last_input(sample.point, d_, m_), 0.5);
  } else {
    add_leg(sample.point.segment(late, m_), 1 - line.early_share());
    if (line.early_share() > 0) add_leg(sample.point.segment(late + m_, m_), line.early_share());
  }
}

void Recursion::add_integrated_step(const Samples::Sample& sample) {
  Dynamics& dynamics = record_.dynamics.value();
  const auto spread = spread_.head(d_);
  raw_point_ = sample.point.transpose();
  raw_point_.leftCols(d_) = (offset_.head(d_) + spread.cwiseProduct(state)).transpose();
  if (has_slopes_) {
    dynamics.jacobians(raw_point_, {&sample.duration, 1}, by_theta_, transition_, &raw_rate_);
    transition_.transposeInPlace();
    transition_ = spread.asDiagonal() * transition_ * spread.cwiseInverse().asDiagonal();
    next_slopes_.topRows(predictor_.learned) =
        by_theta_.topRows(predictor_.learned) * spread.cwiseInverse().asDiagonal();
  } else {
    dynamics.predict(raw_point_, raw_rate_, {&sample.duration, 1});
  }
  next_ += sample.duration * raw_rate_.transpose().cwiseQuotient(spread);
}

/// Column k of the transition has the slopes of the next state k.
void Recursion::step(int sample) {
  next_ = state;
  if (has_slopes_) {
    next_slopes_.setZero();
    transition_.setIdentity();
  }
  if (record_.dynamics) {
    add_integrated_step(record_.samples[sample]);
  } else {
    add_euler_step(record_.samples[sample]);
  }
  const Matrix& gain = predictor_.gain;
  for (int j = 0; j < gain.cols(); ++j) {
    for (int k = 0; k < d_ && is_read[j]; ++k) {
      next_[k] += gain(k, j) * innovation[j];
      if (!has_slopes_) continue;
      transition_(record_.measured[j], k) -= gain(k, j);
      next_slopes_(predictor_.learned + j * d_ + k, k) = gain_units_(k, j) * innovation[j];
    }
  }
  state.swap(next_);
  if (!has_slopes_) return;
  add_product(next_slopes_, slopes, transition_);
  slopes.swap(next_slopes_);
}

Matrix transition_of(const Record& record, const Vector& theta) {
  const int d = record.network.states();
  const Predictor whole{.theta = theta, .learned = record.network.offset(StateSpace::kOffset)};
  Recursion recursion(record, whole, whole.gain, true);
  recursion.start(Vector::Zero(d));
  recursion.step(1);
  const double periods = record.samples[1].duration / record.dt;
  const Matrix identity = Matrix::Identity(d, d);
  return identity + (recursion.slopes.bottomRows(d).transpose() - identity) / periods;
}

/// By Gelfand's formula, from a power of about a million.
double log_radius(Matrix power) {
  double logarithm = 0, exponent = 1;
  for (int squaring = 0; squaring < 24; ++squaring, exponent *= 2) {
    const double size = power.norm() + 1e-300;
    logarithm += std::log(size) / exponent;
    power = Matrix(power / size) * (power / size);
  }
  return logarithm;
}

double growth_of(const Record& record, const Vector& theta) {
  return log_radius(transition_of(record, theta));
}

}  // namespace flexplore::detail::black_box
