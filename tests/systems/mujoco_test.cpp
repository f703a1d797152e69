#ifdef FLEXPLORE_HAS_MUJOCO

#include <mujoco/mujoco.h>

#include <cmath>
#include <numbers>

#include "flexplore/explorer.hpp"
#include "mujoco/mechanism_models.hpp"
#include "mujoco/plant.hpp"
#include "support/files.hpp"
#include "support/test.hpp"

namespace mujoco_test {

using flexplore::Engine;
using flexplore::Generator;
using flexplore::Model;
using flexplore::Vector;
using flexplore::systems::MujocoPlant;
using flexplore::systems::Simulator;

/// A ball of 2 kg on one joint.
std::string mjcf(const std::string& joint, const std::string& rest) {
  return "<mujoco><worldbody><body><joint name='j' " + joint +
         "/><geom size='0.1' mass='2'/></body></worldbody>" + rest + "</mujoco>";
}

const std::string kSlide = "type='slide' axis='1 0 0'";
const std::string kMotor = "<actuator><motor joint='j'/></actuator>";

/// The largest difference between the model's step and MuJoCo's, at random points.
double largest_gap(MujocoPlant& plant, const Model& model) {
  Generator generator(0);
  double gap = 0;
  for (int i = 0; i < 50; ++i) {
    const Vector x = Vector::NullaryExpr(model.states(), [&] { return generator.uniform(-4, 4); });
    const Vector u{{generator.uniform(-1, 1)}};
    const Vector predicted = x + plant.mechanism().dt * model.rate(x, u);
    gap = std::max(gap, (predicted - plant.simulator().advance_past_stops(x, u)).norm());
  }
  return gap;
}

TEST_CASE("MuJoCo's library is that of its headers") { CHECK(mj_version() == mjVERSION_HEADER); }

TEST_CASE("the built-in bodies follow their equations of motion") {
  MujocoPlant pendulum("dm-pendulum", 0);
  CHECK(pendulum.description().options.dt == 0.08);
  CHECK(pendulum.start() == Vector{{std::numbers::pi, 0}});
  CHECK(largest_gap(pendulum, flexplore::systems::make_true_pendulum(Engine::compiled)) < 1e-12);

  MujocoPlant cartpole("dm-cartpole", 0);
  const Model truth = flexplore::systems::make_true_cartpole(Engine::compiled);
  CHECK(cartpole.description().options.dt == 0.02);
  CHECK(cartpole.start() == Vector{{0, 0, std::numbers::pi, 0}});
  CHECK(largest_gap(cartpole, truth) < 1e-3);  // the midpoint rule against Runge-Kutta
  CHECK(cartpole.error(truth, 0) < 1e-2);
  CHECK(cartpole.error(cartpole.make_model(Engine::compiled), 0) > 30);
}

TEST_CASE("the built-in bodies have the paper's noise") {
  for (const auto& [name, sigma] : {std::pair{"dm-pendulum", 0.001}, {"dm-cartpole", 0.05}}) {
    MujocoPlant plant(name, 1);
    const Vector x = plant.start();
    const Vector u{{0}};
    double sum = 0;
    for (int i = 0; i < 1000; ++i) sum += (plant.sample(x, u).next - x).array().square().mean();
    CHECK(std::sqrt(sum / 1000) / sigma == doctest::Approx(1).epsilon(0.03));
  }
}

TEST_CASE("the rail stops the cart, and an episode ends at the start") {
  MujocoPlant plant("dm-cartpole", 0);
  const Vector fast{{1.8, 5, 0, 0}};
  const Vector u{{0}};
  CHECK(plant.sample(fast, u).constrained);
  CHECK_FALSE(plant.sample(plant.start(), u).constrained);

  Vector x = plant.advance(fast, u, 0);
  CHECK(x[1] > 4.7);
  CHECK(plant.confine(x, 0));
  CHECK(x[1] < 4);

  x = plant.advance(plant.start(), u, 98);
  CHECK_FALSE(plant.confine(x, 98));
  CHECK(plant.confine(x, 99));
  CHECK(x == plant.start());
}

TEST_CASE("a file's timing, ranges and keyframe describe the plant") {
  Simulator simulator("mass.xml", mjcf(kSlide, R"(
    <option timestep='0.01'/>
    <custom><numeric name='control_timestep' data='0.05'/></custom>
    <actuator><motor joint='j' gear='3' ctrllimited='true' ctrlrange='0 4'/></actuator>
    <keyframe><key qpos='1' qvel='2'/></keyframe>)"));
  const auto& mechanism = simulator.mechanism();
  CHECK(mechanism.dt == doctest::Approx(0.05));
  CHECK(mechanism.actuators[0].name == "u0");
  CHECK(mechanism.actuators[0].lower == 0);
  CHECK(mechanism.actuators[0].upper == 4);

  const Vector next = simulator.advance(simulator.start(), Vector{{4}}).next;
  const double acceleration = 3.0 * 4 / 2;
  CHECK(next[1] == doctest::Approx(2 + 0.05 * acceleration));
  CHECK(next[0] == doctest::Approx(1 + 0.05 * (2 + mechanism.lead * 0.05 * acceleration)));
  CHECK(simulator.draw(next).at(0).x0 == next[0]);
}

TEST_CASE("a file may be UTF-16, and may include its neighbours") {
  const test::Folder folder;
  std::string wide = "\xFF\xFE";
  for (const char letter : mjcf(kSlide, "\r\n<include file='motor.xml'/>")) wide += {letter, '\0'};
  flexplore::detail::write_atomically(folder / "wide.xml", wide);
  flexplore::detail::write_atomically(folder / "motor.xml", "<mujoco>" + kMotor + "</mujoco>");
  const MujocoPlant plant(folder / "wide.xml", 0);
  CHECK(plant.description().states == std::vector<std::string>{"j", "j_velocity"});
  CHECK(plant.description().options.limits.input_max == std::vector{1.0});
}

TEST_CASE("a file may include another of its own name, and a change there shows") {
  const test::Folder folder;
  std::filesystem::create_directory(folder / "robot");
  flexplore::detail::write_atomically(folder / "model.xml",
                                      "<mujoco><include file='robot/model.xml'/></mujoco>");
  const auto fingerprint = [&](const std::string& joint) {
    flexplore::detail::write_atomically(folder / "robot/model.xml", mjcf(joint, kMotor));
    return MujocoPlant(folder / "model.xml", 0).fingerprint();
  };
  const std::string first = fingerprint(kSlide);
  CHECK((first == fingerprint(kSlide)));
  CHECK((first != fingerprint(kSlide + " damping='1'")));
}

TEST_CASE("a hinge is periodic only if nothing tells its turns apart") {
  const auto periodic = [](const std::string& joint, const std::string& rest) {
    return Simulator("a.xml", mjcf(joint, rest)).mechanism().joints[0].periodic;
  };
  CHECK(periodic("axis='0 1 0' pos='0.3 0 0'", kMotor));
  CHECK_FALSE(periodic(kSlide, kMotor));
  CHECK_FALSE(periodic("limited='true' range='-720 720'", kMotor));
  CHECK_FALSE(periodic("stiffness='0.1'", kMotor));
  CHECK_FALSE(periodic("", "<actuator><position joint='j'/></actuator>"));
}

TEST_CASE("a position servo is learned over two turns") {
  const test::Folder folder;
  flexplore::detail::write_atomically(
      folder / "servo.xml", mjcf("limited='true' range='-360 360' damping='5' armature='0.5'",
                                 "<actuator><position joint='j' kp='20' ctrllimited='true' "
                                 "ctrlrange='-6 6'/></actuator>"));
  MujocoPlant plant(folder / "servo.xml", 0);
  const flexplore::Model model = plant.make_model(Engine::compiled);
  const double untrained = plant.error(model, 0);
  flexplore::Options options = plant.description().options;
  options.policy = flexplore::policy::HeldRandom{.hold = 30};
  flexplore::Explorer explorer(model, options);
  Vector x = plant.start();
  for (int t = 0; t < 1000; ++t) x = plant.advance(x, explorer.step(x), t);
  CHECK(plant.error(model, 0) < 0.01 * untrained);
}

#if mjVERSION_HEADER >= 4000000
TEST_CASE("today's files load, and an actuator may have several inputs") {
  Simulator servo("a.xml", mjcf(kSlide + " range='-2 3' actuatorfrcrange='-4 4'", R"(
    <option integrator='implicitfast'/>
    <actuator><position joint='j' kp='100' kv='1' inheritrange='1'/></actuator>)"));
  CHECK(servo.mechanism().actuators[0].upper == 3);
  CHECK(servo.advance(servo.start(), Vector{{3}}).next[1] ==
        doctest::Approx(0.02 * 4 / 2).epsilon(1e-3));

  Simulator both("a.xml", mjcf(kSlide, R"(<actuator><pid name='p' joint='j' kp='1' kv='1'/>
    <motor name='m' joint='j' ctrlrange='0 7'/></actuator>)"));
  REQUIRE(both.mechanism().inputs() == 3);
  CHECK(both.mechanism().actuators[1].name == "p_1");
  CHECK(both.mechanism().actuators[2].name == "m");
  CHECK(both.mechanism().actuators[2].upper == 7);
  CHECK(both.advance(both.start(), Vector{{0, 0, 6}}).next[1] ==
        doctest::Approx(0.06).epsilon(1e-3));

  CHECK_REFUSED("a delay", Simulator("a.xml", mjcf(kSlide, R"(
    <actuator><motor joint='j' delay='0.01' nsample='9'/></actuator>)")));
}
#endif

TEST_CASE("a file that cannot serve as a plant is refused with the cause") {
  CHECK_REFUSED("'j' is a ball joint", Simulator("a.xml", mjcf("type='ball'", kMotor)));
  CHECK_REFUSED("'j' is a free joint", Simulator("a.xml", mjcf("type='free'", kMotor)));
  CHECK_REFUSED("0 joints", Simulator("a.xml", "<mujoco/>"));
  CHECK_REFUSED("0 actuators", Simulator("a.xml", mjcf(kSlide, "")));
  CHECK_REFUSED("state of its own",
                Simulator("a.xml", mjcf(kSlide, "<actuator><cylinder joint='j'/></actuator>")));
  CHECK_REFUSED("time steps",
                Simulator("a.xml", mjcf(kSlide, kMotor + "<option timestep='1e-9'/>")));
  CHECK_REFUSED("timestep is",
                Simulator("a.xml", mjcf(kSlide, kMotor + "<option timestep='-1'/>")));
  CHECK_REFUSED("finite ctrlrange",
                Simulator("a.xml", mjcf(kSlide,
                                        "<actuator><motor joint='j' ctrllimited='true' "
                                        "ctrlrange='0 inf'/></actuator>")));
  CHECK_REFUSED("a.xml: the file is empty", Simulator("a.xml", ""));
  CHECK_REFUSED("a.xml: MuJoCo", Simulator("a.xml", "<mujoco><worldbody>"));
  CHECK_REFUSED("colour", Simulator("a.xml", mjcf("colour='red'", kMotor)));
  CHECK_REFUSED("missing.xml", MujocoPlant("missing.xml", 0));
}

TEST_CASE("a simulation that blows up is refused, and does not restart in silence") {
  Simulator simulator("stiff.xml", mjcf(kSlide + " stiffness='1e9'", kMotor));
  CHECK_REFUSED("unstable", simulator.advance(Vector{{1, 0}}, Vector{{0}}));
  CHECK(simulator.advance(Vector{{0, 0}}, Vector{{0}}).next == Vector{{0, 0}});
  CHECK_THROWS_WITH(mju_error("out of memory"), "out of memory");  // MuJoCo's default is to exit
}

}  // namespace mujoco_test

#endif
