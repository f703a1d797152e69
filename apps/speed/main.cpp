// Measures the slowest steps, and how time and memory grow.

#include <fmt/format.h>
#include <malloc.h>
#include <sys/resource.h>

#include <functional>
#include <map>

#include "cli/program.hpp"
#include "experiment/recorder.hpp"
#include "experiment/rig.hpp"
#include "registry/registry.hpp"
#include "speed/arms.hpp"
#include "speed/blas.hpp"
#include "speed/network.hpp"
#include "speed/stopwatch.hpp"
#include "support/require.hpp"

namespace flexplore::speed {
namespace {

double tail_of(const std::vector<double>& times) {
  return measure::quantile(times, 0.99) / measure::quantile(times, 0.5);
}

/// Tells the step's own slow cases from the machine's interruptions. A run repeats exactly, so a
/// step that is slow by itself is slow in every repeat. A loop of equal BLAS calls has none.
void tail() {
  constexpr int kSteps = 5000;
  constexpr int kRepeats = 15;
  const int n = 32;
  const Matrix matrix = Matrix::Random(n, n);
  Matrix vectors = Matrix::Random(n, 2);
  const auto spin = [&](int turns) {
    for (int turn = 0; turn < turns; ++turn) {
      dsymv_("U", &n, &kOne, matrix.data(), &n, &vectors(0, 0), &kStep, &kZero, &vectors(0, 1),
             &kStep);
    }
  };
  report::Table table{{"system", "fastest median (us)", "p99 / median", "best run", "worst run",
                       "a BLAS loop as long", "each step at its fastest"}};
  for (const char* name : {"cartpole", "quadrotor", "arm"}) {
    std::vector<std::vector<double>> by_step(kSteps);
    std::vector<double> raw;
    std::vector<double> fixed;
    for (int repeat = 0; repeat < kRepeats; ++repeat) {
      const auto system = systems::make_system(name, 0);
      Explorer explorer(system->make_model(Engine::compiled), system->description().options);
      experiment::Rig rig(*system);
      const Vector* u = nullptr;
      const std::vector<double> times = times_of(
          kSteps, [&] { u = &explorer.step(rig.state(), rig.feedback()); }, [&] { rig.apply(*u); });
      for (int t = 0; t < kSteps; ++t) by_step[t].push_back(times[t]);
      raw.push_back(tail_of(times));
      const auto turns =
          static_cast<int>(100 * measure::quantile(times, 0.5) / time_of(101, [&] { spin(100); }));
      fixed.push_back(tail_of(times_of(kSteps, [&] { spin(turns); })));
    }
    std::vector<double> own;
    for (const std::vector<double>& times : by_step) own.push_back(measure::quantile(times, 0));
    table.rows.push_back({name, figure(measure::quantile(own, 0.5)),
                          figure(measure::quantile(raw, 0.5)), figure(measure::quantile(raw, 0)),
                          figure(measure::quantile(raw, 1)), figure(measure::quantile(fixed, 0.5)),
                          figure(tail_of(own))});
  }
  fmt::print("{}", table.text());
}

/// Gauss-Newton on a 5-20-20-4 network, on both sides of the step at which its store is full.
void store() {
  constexpr int kSteps = 2600;
  constexpr int kRepeats = 3;
  std::vector<double> own(kSteps, HUGE_VAL);
  for (int repeat = 0; repeat < kRepeats; ++repeat) {
    const auto system = systems::make_system("cartpole", 0);
    Options options = system->description().options;
    options.learner = learner::GaussNewton{};
    Explorer explorer(network(4, 1, {20, 20}), options);
    experiment::Rig rig(*system);
    const Vector* u = nullptr;
    const std::vector<double> times = times_of(
        kSteps, [&] { u = &explorer.step(rig.state(), rig.feedback()); }, [&] { rig.apply(*u); });
    for (int t = 0; t < kSteps; ++t) own[t] = std::min(own[t], times[t]);
  }
  const double median = measure::quantile(own, 0.5);
  const std::vector<double> full(own.begin() + learner::GaussNewton{}.capacity, own.end());
  const report::Table table{{"median (us)", "slowest / median", "the same with a full store"},
                            {{figure(median), figure(measure::quantile(own, 1) / median),
                              figure(measure::quantile(full, 1) / measure::quantile(full, 0.5))}}};
  fmt::print("{}", table.text());
}

/// Look-ahead with Gauss-Newton, against the default on the same network. The two take turns, and
/// each step counts at the fastest of its repeats.
void servo() {
  constexpr int kSteps = 5000, kTurn = 100, kRepeats = 2, kSeeds = 5;
  struct Run {
    Run(std::uint64_t seed, PolicyChoice policy, LearnerChoice learner)
        : system(systems::make_system("cartpole", seed)),
          explorer(cartpole_network(seed), {.dt = system->description().options.dt,
                                            .gamma = system->description().options.gamma,
                                            .policy = std::move(policy),
                                            .learner = learner,
                                            .seed = seed}),
          rig(*system) {}

    void time(int first, std::vector<double>& fastest) {
      const Vector* u = nullptr;
      const std::vector<double> times = times_of(
          kTurn, [&] { u = &explorer.step(rig.state(), rig.feedback()); }, [&] { rig.apply(*u); },
          measure::thread_seconds);
      for (int t = 0; t < kTurn; ++t) fastest[first + t] = std::min(fastest[first + t], times[t]);
    }
    std::string error() { return figure(system->error(explorer.model(), 0)); }

    std::unique_ptr<systems::System> system;
    Explorer explorer;
    experiment::Rig rig;
  };
  report::Table table{{"seed", "median (us)", "in default steps", "slowest / median",
                       "error after 1,000", "after 5,000"}};
  for (std::uint64_t seed = 0; seed < kSeeds; ++seed) {
    std::vector<double> ahead(kSteps, HUGE_VAL), plain = ahead;
    std::string early, late;
    for (int repeat = 0; repeat < kRepeats; ++repeat) {
      Run best(seed, policy::Lookahead{}, learner::GaussNewton{});
      Run usual(seed, policy::Flex{}, learner::Adam{});
      for (int t = 0; t < kSteps; t += kTurn) {
        if (t == 1000) early = best.error();
        best.time(t, ahead);
        usual.time(t, plain);
      }
      late = best.error();
    }
    const double median = measure::quantile(ahead, 0.5);
    table.rows.push_back({std::to_string(seed), figure(median),
                          figure(median / measure::quantile(plain, 0.5)),
                          figure(measure::quantile(ahead, 1) / median), early, late});
  }
  fmt::print("{}", table.text());
}

void chain() {
  report::Table table{{"N", "non-zeros of V", "d n^2", "step (us)"}};
  for (const int links : {5, 10, 20, 50, 100, 500}) {
    const auto system = systems::make_system(fmt::format("chain-{}", links), 0);
    const auto run =
        explore(*system, system->make_model(Engine::compiled), system->description().options, 500);
    table.rows.push_back({std::to_string(links), std::to_string(2 * links),
                          std::to_string(2 * links * links * links), figure(run.step_us_median)});
  }
  fmt::print("{}", table.text());
}

/// The default step on a model, with a plant that moves as `truth` says.
class ArmRun {
 public:
  ArmRun(Model model, Model truth)
      : truth_(std::move(truth)),
        explorer_(std::move(model), {.dt = kPeriod, .gamma = 2}),
        x_(Vector::Zero(truth_.states())) {}

  /// The median processor time of the next steps, in microseconds.
  double time(int steps) {
    const Vector* u = nullptr;
    const auto move = [&] {
      detail::require(!explorer_.last_step().rejected,
                      "a sample was rejected, so its step was short");
      x_ += kPeriod * truth_.rate(x_, *u);
    };
    return measure::quantile(
        times_of(steps, [&] { u = &explorer_.step(x_); }, move, measure::thread_seconds), 0.5);
  }

 private:
  static constexpr double kPeriod = 0.005;
  Model truth_;
  Explorer explorer_;
  Vector x_;
};

/// Adam's batch is full after this many steps.
constexpr int kWarmSteps = learner::Adam{}.batch;

/// Two links with linalg_solve, and inverted by hand. They take turns, so the machine is the same.
void solve() {
  ArmRun solved(two_links(true), two_links(false));
  ArmRun by_hand(two_links(false), two_links(false));
  std::vector<double> times;
  std::vector<double> ratios;
  for (int round = 0; round < 21; ++round) {
    times.push_back(solved.time(kWarmSteps));
    ratios.push_back(times.back() / by_hand.time(kWarmSteps));
  }
  const report::Table table{
      {"step with solve (us)", "over the step by hand"},
      {{figure(measure::quantile(times, 0.5)), figure(measure::quantile(ratios, 0.5))}}};
  fmt::print("{}", table.text());
}

void joints() {
  constexpr int kCompared = 7;
  report::Table table{{"joints", "n", "step (us)", "autograd over compiled"}};
  for (const int count : {2, 3, 4, 5, 6, 7, 8, 10, 12}) {
    const Model truth = serial_arm(count, Engine::compiled);
    ArmRun run(serial_arm(count, Engine::compiled), truth);
    run.time(kWarmSteps);
    const double time = run.time(101);
    // Autograd's first steps have a small batch, which favours it.
    const std::string ratio =
        count == kCompared
            ? figure(ArmRun(serial_arm(count, Engine::autograd), truth).time(3) / time)
            : "";
    table.rows.push_back(
        {std::to_string(count), std::to_string(truth.parameter_count()), figure(time), ratio});
  }
  fmt::print("{}", table.text());
}

double heap_megabytes() {
  const struct mallinfo2 heap = mallinfo2();
  return static_cast<double>(heap.uordblks + heap.hblkhd) / 1e6;
}

/// FLEX with Adam on a network, varying one size at a time. The states are random, because the
/// time does not depend on them.
void scaling() {
  struct Case {
    int states = 4, inputs = 1, batch = 100;
    std::vector<int> hidden{8};
  };
  report::Table table{
      {"d", "m", "batch", "hidden", "n", "information", "step (us)", "memory (MB)"}};
  network(1, 1, {1});  // LibTorch's own start-up is not counted
  for (const Case& size : std::vector<Case>{{},
                                            {.hidden = {24}},
                                            {.hidden = {80}},
                                            {.hidden = {200}},
                                            {.hidden = {64, 64}},
                                            {.hidden = {128, 128}},
                                            {.hidden = {256, 256}},
                                            {.hidden = {512, 512}},
                                            {.states = 12},
                                            {.states = 40},
                                            {.inputs = 3},
                                            {.inputs = 10},
                                            {.batch = 10},
                                            {.batch = 300},
                                            {.batch = 1000}}) {
    const double before = heap_megabytes();
    Explorer explorer(network(size.states, size.inputs, size.hidden),
                      {.dt = 0.02, .gamma = 1, .learner = learner::Adam{1e-3, size.batch}});
    Vector x = Vector::Zero(size.states);
    const auto step = [&] { explorer.step(x += 0.02 * Vector::Random(size.states)); };
    time_of(size.batch, step);
    const double time = time_of(51, step);
    table.rows.push_back({std::to_string(size.states), std::to_string(size.inputs),
                          std::to_string(size.batch),
                          fmt::format("{} x {}", size.hidden.size(), size.hidden[0]),
                          std::to_string(explorer.model().parameter_count()),
                          explorer.information_is_exact() ? "exact" : "Kronecker", figure(time),
                          figure(heap_megabytes() - before)});
  }
  fmt::print("{}", table.text());
}

/// The mean square error of a pendulum's rates, within the swing that resonance can reach.
double pendulum_error(systems::System& system, const Model& model) {
  constexpr int kPoints = 500;
  Generator generator(0);
  double sum = 0;
  for (int i = 0; i < kPoints; ++i) {
    const Vector x{{generator.uniform(-1, 1), generator.uniform(-4, 4)}};
    const Vector u{{generator.uniform(-1, 1)}};
    const Vector rate = (system.advance(x, u, 0) - x) / system.description().options.dt;
    sum += (model.rate(x, u) - rate).squaredNorm() / 2;
  }
  return sum / kPoints;
}

/// A plain network with two hidden layers of 256 explores the pendulum.
void large() {
  constexpr int kSeeds = 5;
  report::Table table{{"policy", "n", "median error", "worst", "step (us)"}};
  for (const auto& [name, choice] :
       std::map<std::string, PolicyChoice>{{"flex", policy::Flex{}},
                                           {"lookahead", policy::Lookahead{}},
                                           {"held-random", policy::HeldRandom{}},
                                           {"random", policy::Random{}}}) {
    std::vector<double> errors;
    std::vector<double> times;
    int n = 0;
    for (std::uint64_t seed = 0; seed < kSeeds; ++seed) {
      const auto system = systems::make_system("pendulum", seed);
      Options options = system->description().options;
      options.policy = choice;
      options.learner = learner::Adam{.learning_rate = 0.003};
      options.seed = seed;
      const Model model = network(2, 1, {256, 256}, seed);
      Explorer explorer(model, options);
      experiment::Rig rig(*system);
      times.push_back(time_of(system->description().steps,
                              [&] { rig.apply(explorer.step(rig.state(), rig.feedback())); }));
      n = model.parameter_count();
      errors.push_back(pendulum_error(*system, model));
    }
    table.rows.push_back({name, std::to_string(n), figure(measure::quantile(errors, 0.5)),
                          figure(measure::quantile(errors, 1)),
                          figure(measure::quantile(times, 0.5))});
  }
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  fmt::print("{}peak memory of the process: {} MB\n", table.text(), usage.ru_maxrss / 1024);
}

}  // namespace
}  // namespace flexplore::speed

int main(int argc, char** argv) {
  namespace speed = flexplore::speed;
  return flexplore::cli::run_program([&] {
    const std::map<std::string, void (*)()> tables{
        {"tail", speed::tail},   {"store", speed::store},   {"chain", speed::chain},
        {"solve", speed::solve}, {"joints", speed::joints}, {"scaling", speed::scaling},
        {"large", speed::large}, {"servo", speed::servo}};
    flexplore::detail::require(
        argc == 2 && tables.contains(argv[1]),
        "usage: flexplore-speed tail|store|servo|chain|solve|joints|scaling|large");
    tables.at(argv[1])();
  });
}
