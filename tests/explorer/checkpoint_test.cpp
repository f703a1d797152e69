#include <fstream>

#include "explorer/stream.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace checkpoint_test {

using flexplore::Explorer;
using test::Formula;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

void check_resumes(test::Model model, flexplore::Options options, int before) {
  const Vector start = model.parameters();
  Explorer original(model, options);
  test::Run run{test::pendulum, Vector::Zero(2), 0.05, 1e-3};
  run.explore(original, before);
  const std::string saved = original.checkpoint();
  test::Run resumed_run = run;
  run.explore(original, 30);
  const std::string last = original.checkpoint();

  model.set_parameters(start / 2);
  options.seed = 77;
  Explorer resumed(model, options);
  resumed.restore(saved);
  CHECK((resumed_run.explore(resumed, 30).inputs == run.inputs));
  CHECK((resumed.checkpoint() == last));
  model.set_parameters(start);
}

TEST_CASE("a resumed run gives bit-identical inputs, for every policy and learner") {
  for (const flexplore::PolicyChoice& chosen : test::all_policies()) {
    for (const flexplore::LearnerChoice& learning : test::all_learners()) {
      const test::Model model = test::formula(Formula::pendulum, {1, 0, 1});
      CAPTURE(chosen.index());
      CAPTURE(learning.index());
      flexplore::Options options{.dt = 0.05, .gamma = 1, .policy = chosen, .learner = learning};
      check_resumes(model, options, 17);
      options.limits = {.input_rate = {0.5}, .state_max = {0.2, 9}, .state_horizon = 8};
      options.smoothing = 3;
      options.forgetting = 0.9;
      check_resumes(model, options, 40);
      options.delay = 1.5;
      if (learning.index() != 1) options.integrator = flexplore::Integrator::rk4;
      check_resumes(model, options, 12);
    }
  }
}

TEST_CASE("Gauss-Newton resumes in the middle of an iteration, and so does a block-diagonal M") {
  const test::Model model = test::network(2, 1, {14, 14});
  for (int before = 40; before < 48; ++before) {
    check_resumes(model, {.dt = 0.05, .gamma = 1, .learner = learner::GaussNewton{}}, before);
  }
  check_resumes(model, {.dt = 0.05, .gamma = 1, .exact_limit = 10}, 9);
}

TEST_CASE("Kronecker factors resume under every policy, between a gradient and its step too") {
  const test::Model model = test::network(2, 1, {5, 4});
  int before = 2;
  for (const flexplore::PolicyChoice& chosen : test::all_policies()) {
    CAPTURE(chosen.index());
    check_resumes(model, {.dt = 0.05, .gamma = 1, .policy = chosen, .exact_limit = 10}, ++before);
  }
  flexplore::Options options{.dt = 0.05, .gamma = 1, .exact_limit = 10};
  for (const int steps : {25, 26}) check_resumes(model, options, steps);
  options.target = {0.5, 0, 1, -0.5, 1, 0};
  options.forgetting = 0.95;
  options.integrator = flexplore::Integrator::rk4;
  options.delay = 1.5;
  check_resumes(model, options, 25);
}

TEST_CASE("a damaged or foreign checkpoint is refused, and changes nothing") {
  const auto make = [](Formula which, const flexplore::Options& options) {
    return Explorer(test::formula(which, {1, 2, 3}), options);
  };
  Explorer explorer = make(Formula::pendulum, {.dt = 0.05, .gamma = 1});
  test::Run{test::pendulum, Vector::Zero(2), 0.05}.explore(explorer, 5);
  const std::string good = explorer.checkpoint();
  for (std::size_t i = 8; i < good.size(); i += 37) {
    std::string flipped = good;
    flipped[i] ^= 4;
    CHECK_REFUSED("damaged", explorer.restore(flipped));
    CHECK_REFUSED("damaged", explorer.restore(good.substr(0, i)));
  }
  CHECK_REFUSED("empty", explorer.restore(""));
  CHECK_REFUSED("not a flexplore checkpoint", explorer.restore("time,x,u\n"));

  const auto foreign = [&](Formula which, const flexplore::Options& options) {
    explorer.restore(make(which, options).checkpoint());
  };
  CHECK_REFUSED("another model", foreign(Formula::twins, {.dt = 0.05, .gamma = 1}));
  CHECK_REFUSED("another dt", foreign(Formula::pendulum, {.dt = 0.1, .gamma = 1}));
  CHECK_REFUSED("another policy: prbs, not flex",
                foreign(Formula::pendulum, {.dt = 0.05, .gamma = 1, .policy = policy::Prbs{}}));
  CHECK_REFUSED("another Gram inverse",
                foreign(Formula::pendulum, {.dt = 0.05, .gamma = 1, .exact_limit = 1}));
  CHECK((explorer.checkpoint() == good));
}

TEST_CASE("a model with the same parameters but another forward pass is another model") {
  const auto engine = flexplore::Engine::compiled;
  const Explorer first(test::network(1, 1, {2}, 0, engine, {1, 1}), {.dt = 1, .gamma = 1});
  Explorer second(test::network(1, 1, {2}, 0, engine, {1, 2}), {.dt = 1, .gamma = 1});
  CHECK_REFUSED("other rates", second.restore(first.checkpoint()));
}

TEST_CASE("checkpoints of format version 1 open, for every policy and learner") {
  const test::Model model = test::formula(Formula::pendulum, {0, 0, 0});
  for (int i = 0; i < 12; ++i) {
    CAPTURE(i);
    Explorer explorer(model, {.dt = 0.05,
                              .gamma = 1,
                              .policy = test::all_policies()[i],
                              .learner = test::all_learners()[i % 3],
                              .limits = {.state_max = {1, 9}, .state_horizon = 4},
                              .smoothing = 2});
    explorer.load_checkpoint(TEST_FOLDER "/explorer/version1/" + std::to_string(i) + ".checkpoint");
    CHECK(explorer.steps() == 12);
    CHECK(model.parameters()[2] > 0);
    explorer.step(Vector::Zero(2), {.reset = true});
    CHECK(explorer.steps() == 13);
  }
}

/// Between them, these runs fill every part of a checkpoint of version 2.
Explorer explorer_of_version_2(int i) {
  flexplore::Options options{.dt = 0.05, .gamma = 1, .delay = 1.5};
  if (i < 12) {
    options.policy = test::all_policies()[i];
    options.learner = test::all_learners()[i % 3];
    options.limits = {.input_rate = {0.5}, .state_max = {1, 9}, .state_horizon = 4};
    options.smoothing = 2;
  }
  if (i == 12) options.target = {0.5, 0, 1, -0.5, 1, 0};
  if (i == 12) return {test::network(2, 1, {3}), options};
  if (i % 3 != 1 || i > 12) options.integrator = flexplore::Integrator::rk4;
  if (i == 13) options.delay = flexplore::kAutoDelay;
  if (i > 13) options.measured = {0, 1};
  if (i == 15) options.policy = policy::Lookahead{};
  return {test::formula(Formula::pendulum, {1, 0.2, 1}), options};
}

TEST_CASE("checkpoints of format version 2 open, and the run goes on as it would have") {
  const std::string folder = TEST_FOLDER "/explorer/version2/";
  // For each, the next state, the input that it got, and the sum of the parameters after that.
  std::ifstream next(folder + "next.txt");
  for (int i = 0; i < 16; ++i) {
    CAPTURE(i);
    Vector x(2);
    double input = 0, sum = 0;
    REQUIRE((next >> x[0] >> x[1] >> input >> sum));
    Explorer explorer = explorer_of_version_2(i);
    explorer.load_checkpoint(folder + std::to_string(i) + ".checkpoint");
    CHECK(explorer.steps() == 60);
    Explorer twin = explorer_of_version_2(i);
    twin.restore(explorer.checkpoint());
    const double before = twin.withdraw_input()[0];
    const double sent = explorer.step(x, {.nominal = Vector::Constant(1, 0.1)})[0];
    // That version had no safety filter, which starts small, as far as the rate lets it.
    const double expected = i < 12 ? std::clamp(0.1, before - 0.5, before + 0.5) : input;
    CHECK(sent == doctest::Approx(expected).epsilon(i < 12 ? 0.01 : 1e-5));
    CHECK(explorer.model().parameters().sum() == doctest::Approx(sum));
  }
}

TEST_CASE("a state that has overflowed is not saved, and a good checkpoint replaces it") {
  struct Growing : flexplore::Policy {
    void choose(const flexplore::Context& /*context*/, flexplore::VectorIn /*x*/,
                flexplore::VectorOut /*u*/) override {
      size *= 1e200;
    }
    void serialize(flexplore::Archive& archive) override { archive.number(size); }
    double size = 1;
  };
  const auto growing = std::make_shared<Growing>();
  Explorer explorer(test::matrix_model(test::Matrix::Zero(1, 2)),
                    {.dt = 0.1, .gamma = 1, .policy = growing});
  explorer.step(Vector::Zero(1));
  const std::string good = explorer.checkpoint();
  explorer.step(Vector::Ones(1), {.applied = Vector::Ones(1)});
  CHECK_REFUSED("not finite", explorer.checkpoint());

  // This one is refused only at its very end.
  std::string longer = good.substr(0, good.size() - 4) + "?";
  const std::uint32_t crc = flexplore::detail::crc32(longer);
  longer.append(reinterpret_cast<const char*>(&crc), sizeof crc);
  const Vector learned = explorer.model().parameters();
  CHECK(learned.norm() > 0);
  CHECK_REFUSED("more than expected", explorer.restore(longer));
  CHECK(explorer.steps() == 2);
  CHECK(explorer.model().parameters() == learned);
  CHECK(std::isinf(growing->size));

  explorer.restore(good);
  CHECK(explorer.checkpoint() == good);
}

TEST_CASE("a changed checkpoint with a right checksum is refused, or gives allowed inputs") {
  flexplore::Generator generator(0);
  for (const std::vector<int>& measured : {std::vector<int>{}, {0}}) {
    const flexplore::Options options{
        .dt = 0.05, .gamma = 1, .limits = {.input_rate = {0.5}}, .measured = measured};
    const Vector reading = Vector::Constant(measured.empty() ? 2 : 1, 0.1);
    Explorer explorer(test::formula(Formula::pendulum, {15, 1, 3}), options);
    for (int t = 0; t < 11; ++t) explorer.step(t * reading);
    const std::string good = explorer.checkpoint();
    // The counts of a round stand after the shape of its work, and after its plans at the end.
    const auto work = static_cast<int>(good.find("16 plans")),
               size = static_cast<int>(good.size()) - 4;
    REQUIRE(work > 0);
    int refused = 0;
    for (int trial = 0; trial < 90; ++trial) {
      std::string changed = good.substr(0, size);
      const int place = trial % 3 == 2 ? size - 1 - generator.below(600)
                                       : work - 60 * (trial % 3) + generator.below(90);
      changed[place] = static_cast<char>(generator.below(trial % 2 == 0 ? 256 : 8));
      const std::uint32_t crc = flexplore::detail::crc32(changed);
      try {
        explorer.restore(changed.append(reinterpret_cast<const char*>(&crc), sizeof crc));
      } catch (const flexplore::BadInput&) {
        ++refused;
        continue;
      }
      for (int t = 0; t < 8; ++t) CHECK(std::abs(explorer.step(reading)[0]) <= 1);
    }
    CHECK((refused > 0 && refused < 90));
  }
}

TEST_CASE("the checksum is the standard CRC-32") {
  CHECK(flexplore::detail::crc32("123456789") == 0xcbf43926U);
}

}  // namespace checkpoint_test
