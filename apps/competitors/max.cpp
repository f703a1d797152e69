#include <algorithm>

#include "competitors/competitors.hpp"
#include "competitors/dynamics.hpp"
#include "competitors/ensemble.hpp"

namespace flexplore::competitors {
namespace {

constexpr int kHorizon = 50;
constexpr int kTrainEvery = 25;
constexpr int kPlanEvery = 5;
constexpr int kCandidates = 48;
constexpr int kRounds = 2;  // random plans, then changes to the best

class Max final : public swingup::Agent {
 public:
  Max(const swingup::Task& task, std::uint64_t seed, Engine engine)
      : dynamics_(task, engine),
        generator_(seed, 30),
        ensemble_(dynamics_.encoded_size(), dynamics_.joints(), Generator(seed, 31)),
        plan_(random_plan(task.mechanism.inputs(), kHorizon, generator_)) {}

  Vector step(VectorIn x, const std::optional<swingup::Transition>& latest) override {
    dynamics_.remember(latest);
    if (steps_ % kTrainEvery == 0) train(ensemble_);
    // The first plan is random, because there is nothing to plan with.
    if (steps_ >= kTrainEvery && steps_ % kPlanEvery == 0) replan(x);
    ++steps_;
    Vector u = plan_.col(0);
    std::shift_left(plan_.data(), plan_.data() + plan_.size(), plan_.rows());
    return u;
  }

  swingup::Pilot pilot() override {
    Ensemble current = ensemble_;
    train(current);
    Network::Batch inner;
    Network::Batch outer;
    current.merge(inner, outer);
    return dynamics_.pilot(systems::Activation::tanh, inner.cast<double>(), outer.cast<double>());
  }

 private:
  void train(Ensemble& ensemble) const {
    ensemble.train(dynamics_.points().cast<float>(), dynamics_.targets().cast<float>());
  }

  void replan(VectorIn x) {
    for (int round = 0; round < kRounds; ++round) {
      std::vector<Matrix> plans{plan_};
      while (plans.size() < kCandidates) {
        Matrix plan = random_plan(static_cast<int>(plan_.rows()), kHorizon, generator_);
        if (round > 0) plan = (plan_ + plan / 2).cwiseMax(-1).cwiseMin(1);
        plans.push_back(plan);
      }
      int best = 0;
      utilities(x, plans).maxCoeff(&best);
      plan_ = plans[best];
    }
  }

  /// The divergence between the members, summed along each plan while it stays off the end stops.
  Eigen::ArrayXf utilities(VectorIn x, const std::vector<Matrix>& plans) {
    Matrix states = x.replicate(1, kCandidates);
    Network::Batch encoded(dynamics_.encoded_size(), kCandidates);
    Eigen::ArrayXf total = Eigen::ArrayXf::Zero(kCandidates);
    for (int t = 0; t < kHorizon; ++t) {
      for (int i = 0; i < kCandidates; ++i) {
        dynamics_.encode(states.col(i), plans[i].col(t), encoded.col(i));
      }
      const std::vector<Gaussians> members = ensemble_.predict(encoded);
      const Eigen::ArrayXf divergence = jensen_renyi(members);
      // As in the original, each imagined step follows one member, drawn at random.
      const Gaussians& followed = members[generator_.below(static_cast<int>(members.size()))];
      for (int i = 0; i < kCandidates; ++i) {
        dynamics_.advance(states.col(i), followed.mean.col(i));
        double beyond = 0;
        for (int j = 0; j < dynamics_.joints(); ++j) {
          beyond += std::abs(dynamics_.overshoot(states.col(i), j));
        }
        total[i] += beyond > 0 ? static_cast<float>(-beyond) : divergence[i];
      }
    }
    return total;
  }

  Dynamics dynamics_;
  Generator generator_;
  Ensemble ensemble_;
  Matrix plan_;
  int steps_ = 0;
};

}  // namespace

std::unique_ptr<swingup::Agent> make_max(const swingup::Task& task, std::uint64_t seed,
                                         Engine engine) {
  return std::make_unique<Max>(task, seed, engine);
}

}  // namespace flexplore::competitors
