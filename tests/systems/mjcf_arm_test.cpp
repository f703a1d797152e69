#ifdef FLEXPLORE_HAS_MUJOCO

#include "flexplore/modules/mjcf_arm.hpp"

#include "mujoco/simulator.hpp"
#include "support/test.hpp"
#include "systems/arm_model.hpp"

namespace mjcf_arm_test {

using flexplore::Vector;
using flexplore::modules::MjcfArm;
using flexplore::modules::read_arm;
using flexplore::systems::Simulator;

/// A tilted base, joints away from their bodies' origins and zeros, and bodies without joints.
const std::string kArm = R"(<mujoco>
  <option gravity='1 2 -9'><flag contact='disable'/></option>
  <size njmax='9' nconmax='1'/>
  <default><geom type='box' size='0.05 0.1 0.15' pos='0.1 0 0.2' euler='10 20 30'/></default>
  <worldbody><body pos='1 2 3' euler='20 0 40'><geom/>
    <body pos='0 0.1 0.2' euler='0 30 10'><geom/>
      <joint name='a' axis='1 2 3' pos='0.1 0.2 0' ref='25' damping='0.7' armature='0.1'/>
      <body pos='0.2 0 0'><geom/></body>
      <body pos='0 0 0.3' euler='50 0 0'><geom/>
        <body pos='0.1 0 0.1'><geom/>
          <joint name='b' type='slide' axis='0 1 1' ref='0.2' limited='true' range='-2 3'/>
          <body name='last' euler='0 70 0'><geom/><joint name='c' pos='0 0.1 0'/>
            <body name='tool' pos='0 0 0.1'><geom mass='2'/><body pos='0.1 0 0'><geom mass='1'/></body></body>
          </body>
        </body>
      </body>
    </body>
  </body></worldbody>
  <actuator>
    <motor name='first' joint='a' gear='-3' ctrllimited='true' ctrlrange='-1 2'/>
    <general joint='b' gainprm='4' gear='5' forcelimited='true' forcerange='-8 6'/>
    <motor joint='c'/>
  </actuator>
</mujoco>)";

MjcfArm read_changed(const std::string& from, const std::string& to) {
  std::string text = kArm;
  text.replace(text.find(from), from.size(), to);
  return read_arm(Simulator("arm.xml", text).model());
}

TEST_CASE("the chain of an MJCF file accelerates as MuJoCo does") {
  const Simulator simulator("arm.xml", kArm);
  const mjModel& model = simulator.model();
  const std::unique_ptr<mjData, void (*)(mjData*)> data(mj_makeData(&model), mj_deleteData);
  flexplore::Generator generator(0);
  for (const char* payload : {"", "tool"}) {
    const MjcfArm arm = read_arm(model, payload);
    const flexplore::Model chain = flexplore::systems::make_arm_model(arm.links, arm.options);
    for (int round = 0; round < 5; ++round) {
      const Vector z = Vector::NullaryExpr(9, [&] { return generator.uniform(-1, 1); });
      std::copy_n(z.data(), 3, data->qpos);
      std::copy_n(z.data() + 3, 3, data->qvel);
      std::copy_n(z.data() + 6, 3, data->ctrl);
      mj_forward(&model, data.get());
      CHECK(chain.rate(z.head(6), z.tail(3)).tail(3).isApprox(Vector::Map(data->qacc, 3), 1e-9));
    }
  }
}

TEST_CASE("an MJCF file gives the payload, the friction and the limits") {
  const MjcfArm arm = read_arm(Simulator("arm.xml", kArm).model(), "tool");
  CHECK(arm.options.payload.value().mass == doctest::Approx(3));
  CHECK(arm.links[2].mass == doctest::Approx(6));  // 6 litres of water
  CHECK(arm.input_min == std::vector{-1.0, -2.0, -HUGE_VAL});
  CHECK(arm.input_max == std::vector{2.0, 1.5, HUGE_VAL});
  CHECK(arm.state_max == std::vector{HUGE_VAL, 3.0, HUGE_VAL, HUGE_VAL, HUGE_VAL, HUGE_VAL});
  CHECK(read_changed("name='c'", "name='c' frictionloss='0.4'").links[2].friction == 0.4);
  CHECK(read_changed("<flag", "<flag gravity='disable'").options.gravity[2] == 0);
}

TEST_CASE("what a serial chain cannot be is refused with the cause") {
  const std::string tool = "<geom mass='2'/>";
  const std::string motor = "<motor joint='c'/>";
  CHECK_REFUSED("'d' is not carried by joint 'c'",
                read_changed("</worldbody>", "<body><joint name='d'/><geom/></body></worldbody>"));
  CHECK_REFUSED("share a body", read_changed("<joint name='c'", "<joint/><joint name='c'"));
  CHECK_REFUSED("4 joints and 3 inputs", read_changed(tool, tool + "<joint/>"));
  CHECK_REFUSED("does not drive joint 'c'", read_changed(motor, "<motor joint='a'/>"));
  CHECK_REFUSED("servo", read_changed(motor, "<position joint='c'/>"));
  CHECK_REFUSED("gear is 0", read_changed("gear='-3'", "gear='0'"));
  CHECK_REFUSED("'c' feels a passive force", read_changed("name='c'", "name='c' stiffness='1'"));
  CHECK_REFUSED("passive force", read_changed("<option", "<option viscosity='0.1'"));
  CHECK_REFUSED("drive of joint 'a'", read_changed("<flag", "<flag actuation='disable'"));
  CHECK_REFUSED("equality",
                read_changed("<actuator>", "<equality><joint joint1='a'/></equality><actuator>"));
  CHECK_REFUSED("tendon", read_changed("<actuator>",
                                       "<tendon><fixed><joint joint='a' coef='1'/></fixed></tendon>"
                                       "<actuator>"));
  for (const char* name : {"nothing", "last", "world"}) {
    CHECK_REFUSED("inside that of joint 'c'", read_arm(Simulator("arm.xml", kArm).model(), name));
  }
}

#if mjVERSION_HEADER >= 4000000
TEST_CASE("the forces of newer MJCF are read or refused") {
  CHECK(read_changed("name='a'", "name='a' actuatorfrcrange='-3 1.5'").input_min[0] == -0.5);
  CHECK_REFUSED("gravcomp", read_changed("name='last'", "name='last' gravcomp='1'"));
  CHECK_REFUSED("passive force", read_changed("name='first'", "name='first' damping='1'"));
  CHECK_REFUSED("passive force", read_changed("damping='0.7'", "damping='0.7 0.1'"));
  CHECK_REFUSED("has armature", read_changed("name='first'", "name='first' armature='1'"));
}
#endif

}  // namespace mjcf_arm_test

#endif
