#pragma once

#include <string_view>

// The pendulum and the cartpole of the DeepMind Control Suite (Tassa et al., 2018), written from
// their constants. An angle of zero is upright, and both start hanging.
namespace flexplore::systems {

inline constexpr std::string_view kPendulumMjcf = R"(<mujoco model="dm-pendulum">
  <option timestep="0.02" integrator="Euler"><flag contact="disable"/></option>
  <size njmax="1" nconmax="1"/>
  <custom><numeric name="control_timestep" data="0.08"/></custom>
  <worldbody>
    <body>
      <joint name="pivot" type="hinge" axis="0 1 0" damping="0.1"/>
      <geom name="rod" type="capsule" size="0.01" fromto="0 0 0  0 0 0.5" mass="0"/>
      <geom name="bob" type="sphere" size="0.05" pos="0 0 0.5" mass="1"/>
    </body>
  </worldbody>
  <actuator><motor name="u" joint="pivot" gear="1" ctrllimited="true" ctrlrange="-1 1"/></actuator>
  <keyframe><key name="hanging" qpos="3.141592653589793"/></keyframe>
</mujoco>)";

inline constexpr std::string_view kCartpoleMjcf = R"(<mujoco model="dm-cartpole">
  <option timestep="0.01" integrator="RK4"><flag contact="disable"/></option>
  <size njmax="2" nconmax="1"/>
  <custom><numeric name="control_timestep" data="0.02"/></custom>
  <worldbody>
    <geom name="rail" type="capsule" size="0.01" fromto="-2 0 0  2 0 0"/>
    <body>
      <joint name="cart" type="slide" axis="1 0 0" damping="5e-4"
             limited="true" range="-1.8 1.8" solreflimit="0.08 1"/>
      <geom name="cart" type="box" size="0.2 0.1 0.1" mass="1"/>
      <body>
        <joint name="pole" type="hinge" axis="0 1 0" damping="2e-6"/>
        <geom name="pole" type="capsule" size="0.045" fromto="0 0 0  0 0 1" mass="0.1"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor name="u" joint="cart" gear="10" ctrllimited="true" ctrlrange="-1 1"/></actuator>
  <keyframe><key name="hanging" qpos="0 3.141592653589793"/></keyframe>
</mujoco>)";

}  // namespace flexplore::systems
