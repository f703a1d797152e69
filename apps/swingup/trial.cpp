#include "swingup/trial.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "competitors/competitors.hpp"
#include "measure/statistics.hpp"
#include "mujoco/plant.hpp"
#include "task/agent.hpp"

namespace flexplore::swingup {
namespace {

void record(TrialResult& result, int samples, const Attempt& attempt) {
  if (std::isinf(result.samples_to_solve())) {
    result.shown.assign(attempt.points.data(), attempt.points.data() + attempt.points.size());
  }
  result.scores.push_back({static_cast<double>(samples), attempt.cost, attempt.solved});
}

}  // namespace

double TrialResult::samples_to_solve() const {
  const auto first = std::ranges::find_if(scores, &Score::solved);
  return first == scores.end() ? std::numeric_limits<double>::infinity() : first->samples;
}

sweep::Outcome TrialResult::pack() const {
  sweep::Outcome outcome{seconds_per_sample, share_at_stop, static_cast<double>(scores.size())};
  for (const Score& score : scores) {
    outcome.insert(outcome.end(), {score.samples, score.cost, score.solved ? 1.0 : 0.0});
  }
  outcome.insert(outcome.end(), shown.begin(), shown.end());
  return outcome;
}

TrialResult TrialResult::unpack(const sweep::Outcome& outcome) {
  TrialResult result{.seconds_per_sample = outcome.at(0), .share_at_stop = outcome.at(1)};
  const auto end = 3 + 3 * static_cast<std::size_t>(outcome.at(2));
  for (std::size_t i = 3; i < end; i += 3) {
    result.scores.push_back({outcome.at(i), outcome.at(i + 1), outcome.at(i + 2) != 0});
  }
  result.shown.assign(outcome.begin() + static_cast<std::ptrdiff_t>(end), outcome.end());
  return result;
}

std::vector<int> sample_counts(int limit) {
  std::vector<int> counts{10, 20, 30, 40, 50, 75};
  for (int scale = 10; scale <= limit / 10; scale *= 10) {
    for (const int count : {10, 15, 20, 25, 30, 40, 50, 60, 80}) {
      if (count <= limit / scale) counts.push_back(count * scale);
    }
  }
  std::erase_if(counts, [&](int count) { return count >= limit; });
  counts.push_back(limit);
  return counts;
}

TrialResult run_trial(const Protocol& protocol, const Method& method, std::uint64_t seed) {
  const Task task = make_task(protocol.system, seed);
  systems::MujocoPlant plant(protocol.system, seed);
  TrialResult result;
  if (method.policy == kTrueModel) {
    record(result, 0,
           task.attempt(plant.simulator(), task.pilot(task.true_model(protocol.engine))));
    return result;
  }

  std::unique_ptr<Agent> agent;
  if (method.options) {
    Options options = *method.options;
    options.seed = seed;
    agent = make_explorer_agent(task, plant.make_model(protocol.engine), options);
  } else {
    agent = competitors::make_competitor(method.policy, task, seed, protocol.engine);
  }

  double seconds = 0;
  const auto choose = [&](const Vector& x, const std::optional<Transition>& latest) -> Vector {
    const double before = measure::thread_seconds();
    const Vector u = agent->step(x, latest);
    seconds += measure::thread_seconds() - before;
    return u.cwiseMax(-1).cwiseMin(1);
  };
  int samples = 0;
  int at_stop = 0;
  Vector x = plant.start();
  Vector u = choose(x, {});
  for (const int count : sample_counts(protocol.samples)) {
    while (samples < count) {
      auto [next, constrained] = plant.sample(x, u);
      at_stop += constrained ? 1 : 0;
      const Transition latest{x, u, std::move(next), constrained, ++samples % task.episode == 0};
      x = latest.ends_episode ? plant.start() : latest.next;
      u = choose(x, latest);
    }
    record(result, samples, task.attempt(plant.simulator(), agent->pilot()));
    if (result.scores.back().solved && !protocol.keep_going) break;
  }
  result.seconds_per_sample = seconds / samples;
  result.share_at_stop = static_cast<double>(at_stop) / samples;
  return result;
}

}  // namespace flexplore::swingup
