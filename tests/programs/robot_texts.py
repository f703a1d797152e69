"""Robot files with all that the tests need, and MuJoCo's own view of them."""

import mujoco
import numpy as np

# A tree with every kind of joint, actuator and force that is modelled.
TREE = """<!-- the header -->
<mujoco>
  <option integrator="implicitfast" gravity="1 0 -9"><flag contact="disable"/></option>
  <default>
    <geom type="box" size="0.03 0.04 0.06" pos="0.1 0 0.05" euler="10 20 30"/>
    <joint armature="0.02" range="-100 100"/>
  </default>
  <worldbody><body pos="0.1234567891 0 1" euler="20 0 40"><geom/>
    <body name="upper" gravcomp="0.7"><geom/>  <!-- a remark -->
      <joint name="a" axis="1 2 3" pos="0.1 0.2 0" ref="25" damping="0.7" frictionloss="0.4"/>
      <body name="carriage" pos="0 0 0.3" euler="50 0 0"><geom/>
        <joint name="b" type="slide" axis="0 1 1" range="-2 2" stiffness="30" springref="0.1"/>
        <joint name="c" axis="1 0 0" frictionloss="0.2" actuatorfrcrange="-3 2"/>
        <body name="payload" pos="0.2 0 0"><geom mass="0.5"/></body>
      </body>
      <frame pos="0 0.2 0"><body gravcomp="1"><geom/>
        <joint axis="0 1 0" frictionloss="0.1" actuatorgravcomp="true" actuatorfrcrange="-4 4"/>
        <joint name="e" axis="0 0 1"/>
      </body></frame>
    </body>
  </body></worldbody>
  <actuator>
    <position name="a" joint="a" kp="40" dampratio="0.5" forcerange="-8 8" ctrlrange="-1 1"/>
    <velocity joint="b" kv="9" gear="2" ctrlrange="-1 1"/>
    <general name="c" joint="c" gainprm="20" biastype="affine" biasprm="0.3 -20 -1"/>
    <motor name="e" joint="e" gear="-3" ctrlrange="-1 2"/>
  </actuator>
</mujoco>"""

ARM = """<mujoco>
  <compiler angle="radian"/>
  <option integrator="implicitfast" timestep="0.005"><flag contact="disable"/></option>
  <default>
    <joint axis="0 1 0" armature="0.05" frictionloss="0.2"/>
    <geom type="capsule" size="0.03" fromto="0 0 0 0.3 0 0" mass="1"/>
    <position kp="40" kv="2" inheritrange="1"/>
  </default>
  <worldbody><body name="upper"><joint name="a" range="0.2 1.8"/><geom/>
    <body name="lower" pos="0.3 0 0"><joint name="b" range="-2 -0.4"/><geom/></body>
  </body></worldbody>
  <actuator><position name="a" joint="a"/><position name="b" joint="b"/></actuator>
  <keyframe><key qpos="1 -1.2"/></keyframe>
</mujoco>"""
# The rig that ARM stands for.
RIG = ARM.replace('kp="40" kv="2"', 'kp="48" kv="1.5"').replace('"0.05" fr', '"0.07" fr')
RIG = RIG.replace('frictionloss="0.2"', 'frictionloss="0.35"')
TRUTH = {"kp": 48, "kv": 1.5, "armature": 0.07, "friction": 0.35}

GRIPPER = ARM.replace(
    '<joint name="b" range="-2 -0.4"/><geom/>',
    """<joint name="b" range="-2 -0.4"/><geom/>
    <body pos="0.3 0 0"><joint name="left" type="slide" axis="1 0 0"/><geom mass="0.1"/></body>
    <body pos="0.3 0 0"><joint name="right" type="slide" axis="0 0 1"/><geom mass="0.1"/></body>""",
).replace(
    '</actuator>\n  <keyframe><key qpos="1 -1.2"/>',
    """<motor tendon="both"/></actuator>
  <tendon><fixed name="both"><joint joint="left" coef="1"/></fixed></tendon>
  <equality><joint joint1="left" joint2="right"/></equality>
  <keyframe><key qpos="1 -1.2 0.04 0.04"/>""",
)


def _link(name, mass):
    return f"""<link name="{name}"><inertial><origin xyz="0.1 0 0" rpy="0.1 0.2 0.3"/>
    <mass value="{mass}"/>
    <inertia ixx="0.01" iyy="0.02" izz="0.025" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><mesh filename="package://absent/{name}.stl"/></geometry></collision>
    </link>"""


URDF = f"""<?xml version="1.0"?>
<robot name="arm">
  <link name="base"/>{_link("upper", 2)}{_link("lower", 1)}{_link("payload", 0.3)}
  <joint name="a" type="revolute"><parent link="base"/><child link="upper"/><axis xyz="0 1 0"/>
    <limit lower="-1" upper="2" effort="30" velocity="2"/><dynamics damping="0.3"/></joint>
  <joint name="b &amp; &lt;c&gt;" type="continuous"><parent link="upper"/><child link="lower"/>
    <origin xyz="0.3 0 0" rpy="1 0 0"/><axis xyz="0 1 0"/><limit effort="5" velocity="2"/></joint>
  <joint name="mount" type="fixed"><parent link="lower"/><child link="payload"/>
    <origin xyz="0.2 0 0"/></joint>
</robot>"""


def points(robot, count=40):
    """Most are slow enough for some joint to stick."""
    random = np.random.default_rng(0)
    z = random.uniform(-0.8, 0.8, (count, robot.states + robot.inputs))
    z[:, robot.states // 2 :] *= 10 ** random.uniform(-4, 0, (count, 1))
    return z


def simulated(file, z, steps=0):
    """The rates at each row of z, or the states so many steps later."""
    model = mujoco.MjModel.from_xml_path(str(file))
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_LIMIT)
    model.opt.tolerance = 0
    results = []
    for row in z:
        data = mujoco.MjData(model)
        data.qpos[:], data.qvel[:], data.ctrl[:] = np.split(row, [model.nv, 2 * model.nv])
        mujoco.mj_forward(model, data)
        if steps:
            mujoco.mj_step(model, data, steps)
        results.append(np.r_[data.qpos, data.qvel] if steps else np.r_[data.qvel, data.qacc])
    return np.array(results)


class Rig:
    """Encoders with 1 mrad of noise, at 50 Hz."""

    def __init__(self, text=RIG, start=(1, -1.2), delay=0):
        self.model = mujoco.MjModel.from_xml_string(text)
        self.data = mujoco.MjData(self.model)
        self.data.qpos[:] = start
        self.waiting = [start] * delay
        self.random = np.random.default_rng(0)

    def read(self):
        return self.data.qpos + 1e-3 * self.random.normal(size=self.model.nq)

    def apply(self, u):
        self.waiting.append(np.array(u))
        self.data.ctrl[:] = self.waiting.pop(0)
        mujoco.mj_step(self.model, self.data, round(0.02 / self.model.opt.timestep))

    def log(self, rows=400):
        t = 0.02 * np.arange(rows)[:, None]
        inputs = np.array([1, -1.2]) + 0.3 * np.sin([1, 2] * t + [1.1, 1.4] * t**2) / (1 + t / 4)
        readings = []
        for u in inputs:
            readings.append(self.read())
            self.apply(u)
        return {"dt": 0.02, "output": np.array(readings), "input": inputs}
