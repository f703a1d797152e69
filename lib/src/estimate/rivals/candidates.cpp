#include "estimate/rivals/candidates.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace flexplore::detail {
namespace {

/// The terms that link one state or input to another grow with the square of their number, and the
/// work with its fourth power. Up to this many, a screen takes about as long as a pass.
constexpr int kMostLinked = 8;

}  // namespace

Candidates::Candidates(const Plant& plant)
    : d_(plant.dynamics.model().states()),
      m_(plant.dynamics.model().inputs()),
      p_(plant.sensors.size()),
      low_(Vector::Zero(d_ + m_ + p_)),
      high_(low_),
      mean_(low_),
      square_(low_),
      pace_(Vector::Zero(d_)),
      theta_(plant.dynamics.model().parameters()),
      signals_(low_) {
  const std::vector<int>& measured = plant.sensors.measured();
  for (int j = 0; j < std::ssize(measured); ++j) {
    if (plant.sensors.wraps(j)) angles_.push_back(measured[j]);
  }
  // A term in each of `count` places, with the source that goes with that place.
  const auto each = [](Form form, Port port, int count, const auto& source_of) {
    std::vector<Term> group;
    for (int k = 0; k < count; ++k) group.push_back({form, port, k, source_of(k)});
    return group;
  };
  const auto none = [](int /*place*/) { return Term::kNone; };
  const auto itself = [](int k) { return k; };
  const auto input = [&](int j) { return d_ + j; };
  const auto clock = [&](int /*place*/) { return d_ + m_; };
  // A term in every rate and input, for each source.
  const auto links = [&](Form form, int sources) {
    std::vector<Term> group;
    for (int k = 0; k < d_ + m_; ++k) {
      for (int source = 0; source < sources; ++source) {
        const bool is_own = source == k;
        if (form == Form::friction ? is_own || d_ + m_ > kMostLinked
                                   : !is_own && d_ + m_ > kMostLinked) {
          continue;
        }
        group.push_back({form, k < d_ ? Port::rate : Port::input, k < d_ ? k : k - d_, source});
      }
    }
    return group;
  };

  if (m_ > 0 && !plant.dynamics.delay_line().open)
    add_group({{Form::delay, Port::input, Term::kAll}});
  add_group(each(Form::input_lag, Port::input, m_, none));
  if (m_ > 1) add_group({{Form::input_lag, Port::input, Term::kAll}});
  add_group(each(Form::sensor_lag, Port::reading, p_, none));
  if (p_ > 1) add_group({{Form::sensor_lag, Port::reading, Term::kAll}});
  add_group(each(Form::offset, Port::reading, p_, none));
  add_group(each(Form::drifting_offset, Port::reading, p_, clock));
  add_group(each(Form::friction, Port::rate, d_, itself));
  add_group(links(Form::friction, d_));
  for (const Form form :
       {Form::dead_zone, Form::moved_dead_zone, Form::saturation, Form::asymmetry})
    add_group(each(form, Port::input, m_, input));
  add_group(each(Form::load, Port::rate, d_, none));
  add_group(each(Form::load, Port::input, m_, none));
  add_group(each(Form::slow_load, Port::rate, d_, clock));
  add_group(links(Form::other, d_ + m_));
  add_group(each(Form::other, Port::reading, static_cast<int>(measured.size()),
                 [&](int j) { return measured[j]; }));
  const Model& model = plant.dynamics.model();
  std::vector<Term> changes = each(Form::change, Port::parameter, model.parameter_count(), none);
  std::erase_if(changes, [&](const Term& term) {
    return model.role(term.target) == Role::weight ||
           std::ranges::count(plant.held, term.target) > 0;
  });
  add_group(changes);
}

void Candidates::add_group(const std::vector<Term>& group) {
  for (Term term : group) {
    term.rarity = 2 * std::log(static_cast<double>(group.size()));
    term.wraps = std::ranges::count(angles_, term.source) > 0;
    terms.push_back(term);
  }
}

void Candidates::survey(const Samples& samples, int first, const Dynamics& dynamics) {
  const int states = dynamics.model().states(), inputs = dynamics.model().inputs();
  low_.setConstant(HUGE_VAL);
  high_.setConstant(-HUGE_VAL);
  for (Vector* sum : {&mean_, &square_, &pace_}) sum->setZero();
  const double share = 1.0 / (samples.size() - first);
  for (int t = first; t < samples.size(); ++t) {
    const Samples::Sample sample = samples[t];
    const int acting = dynamics.delay_line().column_of(dynamics.delay_line().lag(), states, inputs);
    signals_ << sample.point.head(d_), sample.point.segment(acting, m_), sample.reading;
    for (Eigen::Index i = 0; i < signals_.size(); ++i) {
      if (std::isnan(signals_[i])) continue;
      low_[i] = std::min(low_[i], signals_[i]);
      high_[i] = std::max(high_[i], signals_[i]);
      mean_[i] += share * signals_[i];
      square_[i] += share * signals_[i] * signals_[i];
    }
    if (t == first || sample.is_jump()) continue;
    signals_.head(d_) -= samples[t - 1].point.head(d_);
    for (const int k : angles_) signals_[k] = wrapped(signals_[k]);
    pace_ += share * (signals_.head(d_) / sample.duration).cwiseAbs2();
  }
  pace_ = pace_.cwiseSqrt();
  for (Eigen::Index i = 0; i < low_.size(); ++i) {
    if (!(low_[i] <= high_[i])) low_[i] = high_[i] = 0;
  }
  for (const int k : angles_) {
    if (low_[k] < -std::numbers::pi || high_[k] > std::numbers::pi)
      low_[k] = -(high_[k] = std::numbers::pi);
  }
}

void Candidates::scale(Term& term) const {
  const int place = std::max(term.target, 0);
  term.scale = term.target == Term::kAll    ? 1
               : term.port == Port::rate    ? pace_[place]
               : term.port == Port::input   ? half_range(d_ + place)
               : term.port == Port::reading ? half_range(d_ + m_ + place)
                                            : std::abs(theta_[place]);
  if (term.source == Term::kNone || term.source == d_ + m_) return;
  const double low = low_[term.source], high = high_[term.source];
  term.centre = middle(term.source);
  term.width = half_range(term.source);
  if (term.form == Form::friction || term.form == Form::asymmetry) {
    term.centre = 0;
    if (!(low < 0 && high > 0) || term.wraps) term.scale = 0;
  }
  if (term.form == Form::friction) term.width = std::sqrt(square_[term.source]);
  if (term.form == Form::dead_zone) term.centre = std::clamp(0.0, low, high);
  if (term.form == Form::moved_dead_zone) term.centre = mean_[term.source];
  if (term.width > 0) return;
  term.width = 1;
  term.scale = 0;
}

void Candidates::scale_to(const Samples& samples, int first, const Dynamics& dynamics,
                          VectorIn theta) {
  survey(samples, first, dynamics);
  theta_ = theta.head(theta_.size());
  for (Term& term : terms) scale(term);
}

void Candidates::serialize(Archive& archive) {
  for (Vector* part : {&low_, &high_, &mean_, &square_, &pace_, &theta_}) archive.numbers(*part);
  high_ = high_.cwiseMax(low_);
  for (Term& term : terms) scale(term);
}

}  // namespace flexplore::detail
