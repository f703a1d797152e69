<!-- An example of a plant of your own: flexplore run models/mujoco/reacher.xml -->
<mujoco model="reacher">
  <option timestep="0.005"/>
  <default>
    <joint type="hinge" axis="0 1 0" damping="0.2"/>
    <geom type="capsule" size="0.02" fromto="0 0 0  0 0 -0.4" mass="0.5" contype="0"/>
    <motor ctrllimited="true" ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <body>
      <joint name="shoulder"/>
      <geom/>
      <body pos="0 0 -0.4">
        <joint name="elbow"/>
        <geom/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="shoulder_torque" joint="shoulder" gear="3"/>
    <motor name="elbow_torque" joint="elbow" gear="1.2"/>
  </actuator>
</mujoco>
