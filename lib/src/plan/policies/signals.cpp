// The policies that never look at the model.

#include <cmath>
#include <numbers>

#include "plan/policies/policies.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr double kTurn = 2 * std::numbers::pi;

class Random final : public Policy {
 public:
  explicit Random(const InputLimits& limits) : limits_(limits) {}

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    for (double& value : u) value = context.generator.uniform(-1, 1);
    limits_.from_cube(u);
  }

 private:
  const InputLimits& limits_;
};

class HeldRandom final : public Policy {
 public:
  HeldRandom(int hold, const InputLimits& limits)
      : hold_(hold), limits_(limits), held_(limits.least()) {}

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    if (context.step % hold_ == 0) limits_.draw_extreme(context.generator, held_);
    u = held_;
  }
  void serialize(Archive& archive) override { archive.numbers(held_); }

 private:
  int hold_;
  const InputLimits& limits_;
  Vector held_;
};

/// A shift register of 15 bits (x^15 + x^14 + 1) for each input, started at a random place.
class Prbs final : public Policy {
 public:
  Prbs(int hold, const Parts& parts)
      : hold_(hold), limits_(parts.limits), registers_(parts.model.inputs()) {
    for (int& bits : registers_) bits = 1 + parts.generator.below(kMask);
  }

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    for (Index j = 0; j < u.size(); ++j) {
      int& bits = registers_[j];
      if (context.step % hold_ == 0) bits = (bits << 1 | ((bits >> 14 ^ bits >> 13) & 1)) & kMask;
      u[j] = (bits & 1) != 0 ? 1 : -1;
    }
    limits_.from_cube(u);
  }
  void serialize(Archive& archive) override {
    for (int& bits : registers_) archive.integer(bits, 1, kMask);
  }

 private:
  static constexpr int kMask = 0x7fff;
  int hold_;
  const InputLimits& limits_;
  std::vector<int> registers_;
};

/// A sine whose period goes geometrically from `first` to `last` in each sweep. Several inputs are
/// spread in phase, so that together they stay at full amplitude.
class Sweep final : public Policy {
 public:
  Sweep(double first, double last, int sweep, const Parts& parts)
      : first_(first), last_(last), sweep_(sweep), limits_(parts.limits) {}

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    const auto m = static_cast<double>(u.size());
    for (Index j = 0; j < u.size(); ++j) {
      u[j] = (m > 1 ? std::numbers::sqrt2 : 1) * std::sin(phase_ + kTurn / 2 * j / m);
    }
    limits_.from_cube(u);
    const double progress = static_cast<double>(context.step % sweep_) / sweep_;
    phase_ = std::fmod(phase_ + kTurn / (first_ * std::pow(last_ / first_, progress)), kTurn);
  }
  void serialize(Archive& archive) override { archive.number(phase_); }

 private:
  double first_, last_;
  int sweep_;
  const InputLimits& limits_;
  double phase_ = 0;
};

/// The inputs take turns in the list of frequencies, so that their effects can be told apart. Of
/// several draws of the phases, each input keeps the one with the lowest peak.
class Multisine final : public Policy {
 public:
  Multisine(const policy::Multisine& options, const Parts& parts)
      : limits_(parts.limits),
        speeds_(parts.model.inputs(), options.tones),
        phases_(speeds_.rows(), speeds_.cols()),
        peaks_(Vector::Constant(speeds_.rows(), HUGE_VAL)) {
    for (Index i = 0; i < speeds_.size(); ++i) {
      const double place = static_cast<double>(i) / std::max<double>(1, speeds_.size() - 1);
      speeds_(i) = kTurn / options.longest_period *
                   std::pow(options.longest_period / options.shortest_period, place);
    }
    Matrix best = phases_;
    for (int draw = 0; draw < 10; ++draw) {
      for (double& phase : phases_.reshaped()) phase = parts.generator.uniform(0, kTurn);
      for (Index j = 0; j < speeds_.rows(); ++j) {
        double peak = 0;
        for (int i = 0; i < 400; ++i) {
          peak = std::max(peak, std::abs(value(j, i * options.longest_period / 200)));
        }
        if (peak >= peaks_[j]) continue;
        peaks_[j] = peak;
        best.row(j) = phases_.row(j);
      }
    }
    phases_ = best;
  }

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    for (Index j = 0; j < u.size(); ++j)
      u[j] = value(j, static_cast<double>(context.step)) / peaks_[j];
    limits_.from_cube(u);
  }
  void serialize(Archive& archive) override {
    archive.numbers(phases_);
    archive.numbers(peaks_);
  }

 private:
  [[nodiscard]] double value(Index j, double step) const {
    return (speeds_.row(j).array() * step + phases_.row(j).array()).sin().sum();
  }

  const InputLimits& limits_;
  Matrix speeds_, phases_;
  Vector peaks_;
};

}  // namespace

std::shared_ptr<Policy> make_policy(const policy::Random& /*options*/, const Parts& parts) {
  return std::make_shared<Random>(parts.limits);
}

std::shared_ptr<Policy> make_policy(const policy::MaxRandom& /*options*/, const Parts& parts) {
  return std::make_shared<HeldRandom>(1, parts.limits);
}

std::shared_ptr<Policy> make_policy(const policy::HeldRandom& options, const Parts& parts) {
  return std::make_shared<HeldRandom>(options.hold, parts.limits);
}

std::shared_ptr<Policy> make_policy(const policy::Prbs& options, const Parts& parts) {
  return std::make_shared<Prbs>(options.hold, parts);
}

std::shared_ptr<Policy> make_policy(const policy::Periodic& options, const Parts& parts) {
  return std::make_shared<Sweep>(options.period, options.period, 1, parts);
}

std::shared_ptr<Policy> make_policy(const policy::Chirp& options, const Parts& parts) {
  return std::make_shared<Sweep>(options.longest_period, options.shortest_period, options.sweep,
                                 parts);
}

std::shared_ptr<Policy> make_policy(const policy::Multisine& options, const Parts& parts) {
  return std::make_shared<Multisine>(options, parts);
}

}  // namespace flexplore::detail
