#ifdef FLEXPLORE_HAS_MUJOCO

#include "flexplore/robot.hpp"

#include <fstream>

#include "flexplore/explorer.hpp"
#include "flexplore/generator.hpp"
#include "support/allocations.hpp"
#include "support/test.hpp"

namespace robot_test {

using flexplore::Vector;

/// A tree, in what every MuJoCo since 2.2 reads.
const std::string kTree = R"(<mujoco>
  <option gravity='1 2 -9'><flag contact='disable'/></option>
  <size njmax='9' nconmax='1'/>
  <default><geom type='box' size='0.05 0.1 0.15' pos='0.1 0 0.2' euler='10 20 30'/></default>
  <worldbody><body pos='0 0.1 0.2' euler='0 30 10'><geom/>
    <joint name='a' axis='1 2 3' pos='0.1 0.2 0' damping='0.7' armature='0.1' frictionloss='0.5'/>
    <body pos='0.1 0 0.1'><geom/><joint name='b' type='slide' axis='0 1 1' stiffness='40'/></body>
    <body euler='0 70 0'><geom/><joint name='c' pos='0 0.1 0' frictionloss='2'/></body>
  </body></worldbody>
  <actuator><position name='a' joint='a' kp='90'/><motor joint='c' gear='-3'/></actuator>
</mujoco>)";

/// The state's rate, and the state ten steps later.
std::pair<Vector, Vector> simulated(const std::filesystem::path& file, const Vector& z) {
  const std::unique_ptr<mjModel, void (*)(mjModel*)> model(
      mj_loadXML(file.c_str(), nullptr, nullptr, 0), mj_deleteModel);
  const std::unique_ptr<mjData, void (*)(mjData*)> data(mj_makeData(model.get()), mj_deleteData);
  model->opt.tolerance = 0;
  Vector::Map(data->qpos, 3) = z.head(3);
  Vector::Map(data->qvel, 3) = z.segment(3, 3);
  Vector::Map(data->ctrl, 2) = z.tail(2);
  mj_forward(model.get(), data.get());
  Vector rate(6), next(6);
  rate << z.segment(3, 3), Vector::Map(data->qacc, 3);
  for (int step = 0; step < 10; ++step) mj_step(model.get(), data.get());
  next << Vector::Map(data->qpos, 3), Vector::Map(data->qvel, 3);
  return {rate, next};
}

TEST_CASE("a robot with new values moves as MuJoCo moves the file that it saves") {
  const test::Folder folder;
  std::ofstream(folder / "tree.xml") << kTree;
  for (const auto engine : {flexplore::Engine::compiled, flexplore::Engine::autograd}) {
    flexplore::Model model = flexplore::load_robot(
        folder / "tree.xml", {.learn = {"servos", "armature", "friction"}, .engine = engine});
    REQUIRE(model.states() == 6);
    REQUIRE(model.inputs() == 2);
    CHECK(model.parameter_name(0) == "a_kp");
    model.set_parameters(1.2 * model.parameters().array() + 0.05);
    model.save(folder / "saved.xml");
    const flexplore::Explorer explorer(model, {.dt = 0.02, .gamma = 1});
    CHECK(explorer.integrator() == flexplore::Integrator::mujoco);
    flexplore::Generator generator(0);
    for (int point = 0; point < 4; ++point) {
      Vector z = Vector::NullaryExpr(8, [&] { return generator.uniform(-1, 1); });
      z.segment(3, 3) *= std::pow(0.1, point);
      const auto [rate, next] = simulated(folder / "saved.xml", z);
      CHECK(model.rate(z.head(6), z.tail(2)).isApprox(rate, 1e-8));
      CHECK(explorer.next_state(z.head(6), z.tail(2)).isApprox(next, 1e-8));
    }
  }
}

TEST_CASE("a robot's step does not allocate, with the whole state or with encoders") {
  const test::Folder folder;
  std::ofstream(folder / "tree.xml") << kTree;
  const flexplore::Model plant = flexplore::load_robot(folder / "tree.xml");
  const flexplore::Explorer rig(plant, {.dt = 0.02, .gamma = 1});
  for (const int readings : {6, 3}) {
    for (const bool looks_ahead : {false, true}) {
      flexplore::Options options{.dt = 0.02, .gamma = 0.2, .delay = flexplore::kAutoDelay};
      options.limits.state_max.assign(6, 9);
      if (readings == 3) options.measured = {0, 1, 2};
      if (looks_ahead) options.policy = flexplore::policy::Lookahead{};
      flexplore::Explorer explorer(flexplore::load_robot(folder / "tree.xml"), options);
      Vector x = Vector::Zero(6);
      long made = 0;
      for (int t = 0; t < 200; ++t) {
        const long before = test::allocations();
        const Vector& u = explorer.step(x.head(readings));
        made += test::allocations() - before;
        x = rig.next_state(x, u);
      }
      CHECK(made == 0);
    }
  }
}

TEST_CASE("a robot file says what is wrong with it, or with the way it is opened") {
  const test::Folder folder;
  std::ofstream(folder / "tree.xml") << kTree;
  CHECK_REFUSED("no body that moves is named payload",
                flexplore::load_robot(folder / "tree.xml", {.learn = {"payload"}}));
  CHECK_REFUSED("no joint is named d", flexplore::load_robot(folder / "tree.xml", {.lock = {"d"}}));
  CHECK_REFUSED("opened by load_robot", flexplore::Model(folder / "tree.xml", {6, 2}));
  CHECK(flexplore::load_robot(folder / "tree.xml", {.lock = {"c"}}).inputs() == 1);
}

}  // namespace robot_test

#endif
