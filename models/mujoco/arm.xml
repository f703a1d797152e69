<!-- A six-joint arm with a tool that it knows nothing of: flexplore payload models/mujoco/arm.xml -->
<mujoco model="arm">
  <compiler angle="radian"/>
  <option timestep="0.0005" integrator="RK4"><flag contact="disable"/></option>
  <size njmax="20" nconmax="1"/>
  <custom><numeric name="control_timestep" data="0.005"/></custom>
  <default>
    <joint type="hinge" limited="true"/>
    <geom type="capsule"/>
    <motor ctrllimited="true" ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <geom type="cylinder" size="0.09" fromto="0 0 0  0 0 0.1"/>
    <body name="turret" pos="0 0 0.1">
      <joint name="waist" axis="0 0 1" range="-2.5 2.5" armature="1.2" damping="3.1" frictionloss="2.4"/>
      <geom size="0.07" fromto="0 0 0  0.05 0 0.2" mass="5"/>
      <body name="upper_arm" pos="0.05 0 0.2">
        <joint name="shoulder" axis="0 1 0" range="-1.2 1.6" armature="1.6" damping="4.2" frictionloss="3.3"/>
        <geom size="0.055" fromto="0 0.04 0  0 0.04 0.38" mass="4.2"/>
        <body name="elbow" pos="0 0 0.38">
          <joint name="elbow" axis="0 1 0" range="-0.6 2.4" armature="0.8" damping="1.9" frictionloss="1.7"/>
          <geom size="0.05" fromto="0 0 0  0.03 0 0.14" mass="1.9"/>
          <body name="forearm" pos="0.03 0 0.14">
            <joint name="forearm" axis="0 0 1" range="-2.6 2.6" armature="0.3" damping="0.8" frictionloss="0.6"/>
            <geom size="0.04" fromto="0 0 0  0 0 0.2" mass="1.3"/>
            <body name="wrist" pos="0 0 0.2">
              <joint name="wrist" axis="0 1 0" range="-1.4 2" armature="0.3" damping="0.55" frictionloss="0.75"/>
              <geom size="0.035" fromto="0 0 0  0 0 0.07" mass="0.7"/>
              <body name="flange" pos="0 0 0.07">
                <joint name="flange" axis="0 0 1" range="-2.8 2.8" armature="0.2" damping="0.3" frictionloss="0.35"/>
                <geom type="cylinder" size="0.035" fromto="0 0 0  0 0 0.02" mass="0.25"/>
                <body name="payload" pos="0.025 -0.015 0.08" euler="0.3 0.2 0.5">
                  <geom type="box" size="0.07 0.04 0.05" mass="1.73"/>
                </body>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="waist" gear="60"/>
    <motor joint="shoulder" gear="120"/>
    <motor joint="elbow" gear="60"/>
    <motor joint="forearm" gear="12"/>
    <motor joint="wrist" gear="12"/>
    <motor joint="flange" gear="6"/>
  </actuator>
  <keyframe><key name="home" qpos="0 0.2 0.9 0 0.3 0"/></keyframe>
</mujoco>
