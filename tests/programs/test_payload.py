"""`flexplore payload` on a small arm, whose file holds the truth."""

import json

import pytest
from rig import assert_refused, run

ARM = """<mujoco>
  <compiler angle="radian"/>
  <option timestep="0.001" integrator="RK4"><flag contact="disable"/></option>
  <size njmax="9" nconmax="1"/>
  <custom><numeric name="control_timestep" data="0.01"/></custom>
  <default>
    <joint axis="0 1 0" limited="true" range="-1 1" armature="0.3"/>
    <geom type="capsule" size="0.03" fromto="0 0 0 0.3 0 0" mass="1"/>
    <motor ctrllimited="true" ctrlrange="-1 1"/>
  </default>
  <worldbody><body><joint name="a" damping="0.9" frictionloss="0.6"/><geom/>
    <body pos="0.3 0 0"><joint name="b" damping="0.4"/><geom/>
      <body name="payload" pos="0.2 0 0"><geom mass="0.6"/></body>
    </body>
  </body></worldbody>
  <actuator><motor joint="a" gear="40"/><motor joint="b" gear="-15"/></actuator>
</mujoco>"""


def weigh(folder, text, *flags):
    (folder / "arm.xml").write_text(text)
    return run("payload", folder / "arm.xml", "--steps=300", *flags)


def test_the_payload_and_the_frictions_are_found_within_the_limits(tmp_path):
    done = weigh(tmp_path, ARM, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    rows = {row["name"]: row for row in result["rows"]}
    truths = {"payload.mass": 0.6, "a.damping": 0.9, "a.friction": 0.6, "b.damping": 0.4}
    for name, truth in truths.items():
        assert rows[name]["truth"] == pytest.approx(truth)
        assert abs(rows[name]["value"] - truth) < 4 * rows[name]["standard_error"] < 0.25 * truth
        assert rows[name]["low"] < rows[name]["value"] < rows[name]["high"]
    assert rows["payload.mass"]["value"] == pytest.approx(0.6, rel=0.01)
    assert "b.friction" not in rows
    assert 0 < result["reach"] < 1
    # The arm moves in a plane, so nothing shows how far the payload is out of it.
    assert rows["payload.center[1]"]["standard_error"] is None


def test_friction_that_sticks_is_found(tmp_path):
    sticky = ARM.replace('frictionloss="0.6"', 'frictionloss="3"')
    done = weigh(tmp_path, sticky, "--sticking", "--policy=multisine", "--slip-speed=0.3", "--json")
    assert done.returncode == 0, done.stderr
    assert "seems to have dry friction" not in done.stderr
    rows = {row["name"]: row for row in json.loads(done.stdout)["rows"]}
    for row in rows.values():
        assert row["standard_error"] is None or row["low"] < row["truth"] < row["high"]
    assert rows["a.friction"]["value"] == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('name="payload"', 'name="tool"', "a body named 'payload'"),
        ('gear="40"', 'gear="1"', "joint 'a' cannot hold the first pose"),
        ('range="-1 1" armature', 'range="0.5 1" armature', "not inside its range"),
        ('ctrlrange="-1 1"', 'ctrlrange="0 1"', "on both sides of 0"),
    ],
)
def test_an_unsuitable_arm_is_refused(tmp_path, old, new, cause):
    assert_refused(weigh(tmp_path, ARM.replace(old, new)), cause)
