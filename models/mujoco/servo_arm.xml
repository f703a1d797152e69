<!-- A five-joint arm, half a metre long, with position servos. It is no real product. -->
<mujoco model="servo arm">
  <compiler angle="radian"/>
  <option timestep="0.002" integrator="implicitfast">
    <flag contact="disable"/>
  </option>
  <default>
    <joint range="-1.5 1.5" armature="0.1" frictionloss="0.1"/>
    <position kp="50" kv="2" ctrlrange="-1.5 1.5" forcerange="-30 30"/>
    <geom type="capsule" size="0.02"/>
  </default>
  <worldbody>
    <body name="turret" pos="0 0 0.05">
      <joint name="waist" axis="0 0 1"/>
      <geom fromto="0 0 0 0 0 0.06" mass="0.5"/>
      <body name="upper_arm" pos="0.02 0 0.06">
        <joint name="shoulder" axis="0 1 0"/>
        <geom fromto="0 0 0 0.03 0 0.17" mass="0.6"/>
        <body name="forearm" pos="0.03 0 0.17">
          <joint name="elbow" axis="0 1 0"/>
          <geom fromto="0 0 0 0.16 0 0" mass="0.4"/>
          <body name="wrist" pos="0.16 0 0">
            <joint name="pitch" axis="0 1 0"/>
            <geom fromto="0 0 0 0.06 0 0" mass="0.2"/>
            <body name="hand" pos="0.06 0 0">
              <joint name="roll" axis="1 0 0"/>
              <geom fromto="0 0 0 0.04 0 0" mass="0.1"/>
              <body name="payload" pos="0.06 0.01 0.02">
                <geom type="box" size="0.02 0.03 0.02" mass="0.3"/>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position name="waist" joint="waist"/>
    <position name="shoulder" joint="shoulder"/>
    <position name="elbow" joint="elbow"/>
    <position name="pitch" joint="pitch"/>
    <position name="roll" joint="roll"/>
  </actuator>
  <keyframe>
    <key name="home" qpos="0 0.2 0.3 -0.2 0" ctrl="0 0.2 0.3 -0.2 0"/>
  </keyframe>
</mujoco>
