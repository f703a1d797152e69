#ifdef FLEXPLORE_HAS_MUJOCO

#include <cmath>
#include <numbers>

#include "competitors/competitors.hpp"
#include "competitors/ensemble.hpp"
#include "competitors/fourier_regression.hpp"
#include "mujoco/plant.hpp"
#include "support/test.hpp"
#include "swingup/results.hpp"

namespace swingup_test {

using flexplore::Engine;
using flexplore::Generator;
using flexplore::Matrix;
using flexplore::Vector;
using flexplore::VectorIn;
using flexplore::VectorOut;
using flexplore::competitors::Network;
using flexplore::swingup::Task;
using flexplore::swingup::Transition;

/// A unit mass, one metre from where it should be.
Task mass_task() {
  return {
      .mechanism = {.joints = {{.name = "y", .hinge = false}}, .actuators = {{"u"}}, .dt = 0.25},
      .episode = 20,
      .cost = {.terms = 2,
               .residuals = [](VectorIn x, VectorIn, VectorOut r) { r << 20 * x[0], 5 * x[1]; }},
      .control = {.dt = 0.25, .horizon = 10, .input_min = {-1}, .input_max = {1}}};
}

Vector push(VectorIn x, VectorIn u) {
  return Vector{{x[0] + 0.25 * (x[1] + 0.125 * u[0]), x[1] + 0.25 * u[0]}};
}

struct Lesson {
  double reach = 0;  ///< the highest speed while exploring
  double miss = 0;   ///< the distance from rest at the goal, after the pilot's attempt
};

Lesson teach(flexplore::swingup::Agent& agent, int samples, int pilot_every = 1'000'000) {
  const Vector start{{1, 0}};
  Lesson lesson;
  Vector x = start;
  Vector u = agent.step(x, {});
  for (int t = 1; t <= samples; ++t) {
    REQUIRE(std::abs(u[0]) <= 1);
    const Transition latest{x, u, push(x, u), false, t % 20 == 0};
    lesson.reach = std::max(lesson.reach, std::abs(latest.next[1]));
    x = latest.ends_episode ? start : latest.next;
    u = agent.step(x, latest);
    if (t % pilot_every == 0) agent.pilot()(start);
  }
  const auto pilot = agent.pilot();
  x = start;
  for (int t = 0; t < 60; ++t) x = push(x, pilot(x));
  lesson.miss = x.norm();
  return lesson;
}

TEST_CASE("the tasks have the paper's costs") {
  const double q = 2;
  const double pole = 100 * std::pow(1 - std::cos(q), 2) + 0.1 * std::pow(std::sin(q), 2) + 0.9;
  CHECK(flexplore::swingup::make_task("dm-pendulum", 0).cost_at(Vector{{q, 3}}, Vector{{-1}}) ==
        doctest::Approx(pole + 0.001).epsilon(1e-12));
  CHECK(flexplore::swingup::make_task("dm-cartpole", 0)
            .cost_at(Vector{{0.5, 2, q, 3}}, Vector{{-1}}) ==
        doctest::Approx(25 + 0.4 + pole + 0.001).epsilon(1e-12));
  CHECK_REFUSED("choose dm-pendulum or dm-cartpole", flexplore::swingup::make_task("arm", 0));
}

TEST_CASE("solved means upright for the whole last second, and never at a stop") {
  // With no gravity and no input, the joint drifts from the keyframe for the task's 5 s.
  const auto solved = [](const std::string& joint, const std::string& key) {
    flexplore::systems::Simulator simulator(
        "drift.xml",
        "<mujoco><compiler angle='radian'/><option gravity='0 0 0'/><worldbody><body>"
        "<joint name='j' " +
            joint +
            "/><geom size='1'/></body></worldbody><actuator>"
            "<motor joint='j'/></actuator><keyframe><key " +
            key + "/></keyframe></mujoco>");
    Task task = mass_task();
    task.mechanism = simulator.mechanism();
    task.duration = 250;
    return task.attempt(simulator, [](VectorIn) { return Vector{{0}}; }).solved;
  };
  CHECK(solved("", "qpos='0.19'"));
  CHECK(solved("", "qpos='6.2'"));
  CHECK_FALSE(solved("", "qpos='-0.21'"));
  CHECK(solved("", "qpos='0.595' qvel='-0.1'"));        // arrives at 3.95 s
  CHECK_FALSE(solved("", "qpos='0.605' qvel='-0.1'"));  // arrives at 4.05 s
  CHECK_FALSE(solved("", "qpos='0' qvel='0.041'"));     // leaves just before the end
  CHECK_FALSE(solved("limited='true' range='-0.01 1'", "qpos='0' qvel='-0.03'"));
}

TEST_CASE("sample counts rise to the limit") {
  CHECK(flexplore::swingup::sample_counts(1) == std::vector{1});
  CHECK(flexplore::swingup::sample_counts(160) ==
        std::vector{10, 20, 30, 40, 50, 75, 100, 150, 160});
  const std::vector<int> many = flexplore::swingup::sample_counts(2000);
  CHECK(std::vector(many.end() - 4, many.end()) == std::vector{800, 1000, 1500, 2000});
}

TEST_CASE("the median exists if at least half of the seeds solve") {
  const auto median = [](const std::vector<double>& counts) {
    flexplore::swingup::Results::Row row;
    for (const double count : counts) row.trials.push_back({.scores = {{count, 1, count < 2000}}});
    return row.samples_median();
  };
  CHECK(median({10, 20, 40, 2000}) == 30);
  CHECK(median({10, 20, 2000, 2000}) == 20);
  CHECK(std::isinf(median({10, 2000, 2000})));
}

TEST_CASE("a network's input gradient agrees with differences") {
  for (const auto hidden : {Network::Hidden::tanh, Network::Hidden::relu}) {
    Generator generator(0);
    Network network({3, 8, 8, 2}, hidden, generator);
    const Network::Batch input{{0.3F}, {-1.0F}, {2.0F}};
    const float before = network.forward(input).sum();
    const Network::Batch gradient = network.input_gradient(Network::Batch::Ones(2, 1));
    for (int i = 0; i < 3; ++i) {
      Network::Batch moved = input;
      moved(i) += 1e-3F;
      CHECK(std::abs((network.forward(moved).sum() - before) / 1e-3F - gradient(i)) < 1e-3);
    }
  }
}

TEST_CASE("the Jensen-Renyi divergence agrees with numerical integration") {
  const std::vector<std::pair<float, float>> members{{0, 1}, {1.5F, 0.3F}, {-1, 2}};
  std::vector<flexplore::competitors::Gaussians> gaussians;
  const Eigen::ArrayXf grid = Eigen::ArrayXf::LinSpaced(2001, -10, 10);
  const auto entropy = [](const Eigen::ArrayXf& p) { return -std::log(p.square().sum() * 0.01); };
  Eigen::ArrayXf mixture = 0 * grid;
  double mean_entropy = 0;
  for (const auto& [mean, variance] : members) {
    gaussians.push_back({Eigen::ArrayXXf{{mean}}, Eigen::ArrayXXf{{variance}}});
    const Eigen::ArrayXf density = (-(grid - mean).square() / (2 * variance)).exp() /
                                   std::sqrt(2 * std::numbers::pi_v<float> * variance);
    mixture += density / 3;
    mean_entropy += entropy(density) / 3;
  }
  CHECK(flexplore::competitors::jensen_renyi(gaussians)[0] ==
        doctest::Approx(entropy(mixture) - mean_entropy).epsilon(1e-4));
}

TEST_CASE("Fourier regression fits, is unsure away from its data, and has the right slopes") {
  Generator generator(0);
  flexplore::competitors::FourierRegression regression(2, 1, 30, generator);
  const Matrix points = Matrix::NullaryExpr(2, 60, [&] { return generator.uniform(-1, 1); });
  regression.fit(points, (3 * points.row(0)).array().sin());

  CHECK(regression.predict(Vector{{0.2, 0.5}}).mean[0] ==
        doctest::Approx(std::sin(0.6)).epsilon(0.01));
  const Vector far{{2.5, 0.5}};
  const auto there = regression.predict(far);
  CHECK(there.variance > 100 * regression.predict(Vector{{0.2, 0.5}}).variance);
  for (int i = 0; i < 2; ++i) {
    const auto moved = regression.predict(far + 1e-6 * Vector::Unit(2, i));
    CHECK(1e6 * (moved.mean - there.mean)[0] == doctest::Approx(there.slopes(0, i)).epsilon(1e-3));
    CHECK(1e6 * (moved.variance - there.variance) ==
          doctest::Approx(there.slopes(1, i)).epsilon(1e-3));
  }
}

TEST_CASE("RHC and MAX seek new states, and learn enough to control a mass") {
  const Task task = mass_task();
  for (const std::string name : {"rhc", "max"}) {
    CAPTURE(name);
    const auto make = [&] {
      return flexplore::competitors::make_competitor(name, task, 0, Engine::compiled);
    };
    const Lesson lesson = teach(*make(), 60);
    CHECK(lesson.reach > 3);  // of 5 at the most; uniform inputs reach about 1
    CHECK(lesson.miss < 0.05);
    CHECK(teach(*make(), 60, 33).miss == lesson.miss);  // attempts leave no trace
  }
}

TEST_CASE("SAC learns to control a mass") {
  const Task task = mass_task();
  CHECK(teach(*flexplore::competitors::make_sac(task, 0, 16), 10).miss > 0.8);
  CHECK(teach(*flexplore::competitors::make_sac(task, 0, 16), 2500).miss < 0.25);
}

}  // namespace swingup_test

#endif
