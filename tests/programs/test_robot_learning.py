"""A robot file is learned from a rig that MuJoCo simulates."""

import ctypes
import json
import os
import subprocess

import numpy as np
import pytest
import torch
from rig import assert_refused, run
from robot_texts import ARM, RIG, TRUTH, Rig, points, simulated

import flexplore


@pytest.fixture
def file(tmp_path):
    (tmp_path / "arm.xml").write_text(ARM)
    return tmp_path / "arm.xml"


def assert_found(estimates, precision):
    assert len(estimates) == 8
    for estimate in estimates:
        truth = TRUTH[estimate.name[2:]]
        assert abs(estimate.value - truth) < 4 * estimate.standard_error < 4 * precision * truth


def replay_error(file):
    logs = [Rig(text).log()["output"] for text in (file.read_text(), RIG)]
    return np.abs(logs[0] - logs[1]).max()


def test_a_log_gives_the_rigs_values_and_a_file_that_replays_it(file, tmp_path):
    robot = flexplore.Robot(file)
    log = Rig(delay=2).log()
    result = flexplore.fit(robot, **log, delay="auto", save=tmp_path / "fit.xml", progress=False)
    assert (result.warnings, result.findings, result.integrator) == ([], [], "mujoco")
    assert result.delay == pytest.approx(2, abs=0.05)
    assert_found(result.estimates, 0.1)
    assert replay_error(tmp_path / "fit.xml") < 1e-3 < 0.01 < replay_error(file)
    with flexplore.Explorer(flexplore.Robot(tmp_path / "fit.xml"), dt=0.02) as explorer:
        assert explorer.status().delay == pytest.approx(result.delay)


def test_what_the_file_lacks_is_found(file):
    log = Rig().log()
    log["output"][:, 1] += 0.05
    result = flexplore.fit(flexplore.Robot(file), **log, progress=False)
    assert result.findings
    assert {"sensor-offset", "load"} & {finding.kind for finding in result.findings}
    for estimate in result.estimates:
        assert abs(estimate.value - TRUTH[estimate.name[2:]]) < 4 * estimate.standard_error


def test_the_report_lists_the_combinations_that_were_found(file):
    heavier = ARM.replace('-0.4"/><geom/>', '-0.4"/><geom mass="1.3"/>')
    robot = flexplore.Robot(file, "inertia")
    result = flexplore.fit(robot, **Rig(heavier).log(), progress=False)
    (note,) = [note for note in result.notes if "combinations" in note]
    assert "can show 6 combinations of the inertias, and the data determine 6" in note
    lines = dict(line.strip().split(" = ") for line in note.splitlines()[1:])
    for name, truth in {"lower_mx": 1.3 * 0.15, "upper_mx + 0.3 lower_mass": 0.15 + 0.39}.items():
        value, error = map(float, lines[name].split(" +/- "))
        assert abs(value - truth) < 4 * error < 0.05 * truth
    assert "upper_mx + 0.3 lower_mass" in result.html


@pytest.mark.parametrize("measured", [[0, 1], None])
def test_exploring_begins_in_the_rigs_pose_and_keeps_the_files_ranges(file, tmp_path, measured):
    rig, robot = Rig(start=(1.2, -0.9)), flexplore.Robot(file)
    options = {"measured": measured, "input_rate": [0.08] * 2, "checkpoint": tmp_path / "run"}
    inputs, poses = [], []
    for _ in range(2):
        with flexplore.Explorer(robot, dt=0.02, **options) as explorer:
            for _ in range(300):
                x = rig.read() if measured else np.r_[rig.data.qpos, rig.data.qvel]
                inputs.append(explorer.step(x))
                rig.apply(inputs[-1])
                poses.append(rig.data.qpos.copy())
            estimates = explorer.assess().estimates
    assert np.abs(np.array(poses[:10]) - [1.2, -0.9]).max() < 0.03
    assert np.abs(np.diff(inputs, axis=0)).max() <= 0.08
    for values in (inputs, poses):
        assert 0.4 < np.abs(np.array(values) - [1, -1.2]).max() <= 0.8 + 1e-12
    assert_found(estimates, 0.2)
    robot.save(tmp_path / "fit.xml")
    assert replay_error(tmp_path / "fit.xml") < replay_error(file) / 4


WRIST = """<mujoco><option integrator="implicitfast"/><worldbody><body>
<joint name="a" armature="{}" frictionloss="1" damping="2"/><geom size="0.02" mass="0.3"/>
</body></worldbody><actuator><position name="a" joint="a" kp="800" kv="80" forcerange="-20 20"/>
</actuator></mujoco>"""


@pytest.mark.parametrize("seed", range(8))
def test_a_wrist_that_shows_only_ratios_stays_near_its_file_and_claims_no_gain(file, seed):
    file.write_text(WRIST.format(0))
    rig = Rig(WRIST.format(0.13), start=[0])
    inputs = np.cumsum(np.random.default_rng(seed).choice([-0.01, 0.01], (500, 1)), axis=0)
    readings = []
    for u in inputs:
        readings.append(rig.read())
        rig.apply(u)
    log = {"dt": 0.02, "output": np.array(readings), "input": inputs}
    result = flexplore.fit(flexplore.Robot(file), **log, progress=False)
    kp = result.estimates[0]
    assert (kp.name, kp.standard_error) == ("a_kp", np.inf)
    assert 400 < kp.value < 1600


@pytest.mark.parametrize("seed", range(3))
def test_exploring_finds_an_armature_without_which_the_file_would_chatter(file, seed):
    file.write_text(WRIST.format(0))
    rig, robot = Rig(WRIST.format(0.13), start=[0]), flexplore.Robot(file)
    with flexplore.Explorer(robot, dt=0.02, gamma=0.3, measured=[0], seed=seed) as explorer:
        for _ in range(500):
            rig.apply(explorer.step(rig.read()))
    assert robot.a_armature.item() == pytest.approx(0.13, rel=0.03)


def test_a_frozen_parameter_stays(file):
    robot = flexplore.Robot(file)
    robot.a_kp.requires_grad_(False).fill_(48)
    result = flexplore.fit(robot, **Rig().log(), progress=False)
    assert (len(result.estimates), result.integrator, robot.a_kp.item()) == (7, "mujoco", 48)
    assert robot.b_kp.item() == pytest.approx(48, rel=0.05)


def test_a_robot_with_a_force_of_ones_own_is_an_ordinary_model(file):
    class Pushed(flexplore.Robot):
        def forward(self, z):
            return super().forward(z) + torch.tensor([0, 0, 5.0, 0])

    robot, z = Pushed(file), np.array([1, -1, 0.5, 0.5, 1, -1])
    with flexplore.Explorer(robot, dt=0.02, gamma=1) as explorer:
        assert explorer.status().engine == "compiled"
        rate = explorer.predict(z[:4], z[4:]).rate
    np.testing.assert_allclose(rate, simulated(file, [z])[0] + [0, 0, 5, 0], 1e-8)
    with pytest.raises(flexplore.BadInput, match="takes the steps of a robot file"):
        flexplore.Explorer(robot, dt=0.02, gamma=1, integrator="mujoco")


def test_a_controller_brings_the_rig_to_a_pose(file):
    rig, goal = Rig(), np.array([1.3, -0.9])
    robot = flexplore.Robot(file)
    bounds = {name: robot.limits[name] for name in ("input_min", "input_max")}
    controller = flexplore.Controller(
        robot, lambda x, u: [*(x[:2] - goal), *(0.05 * x[2:])], dt=0.02, horizon=15, **bounds
    )
    for _ in range(50):
        rig.apply(controller.step(np.r_[rig.data.qpos, rig.data.qvel]))
    assert rig.data.qpos == pytest.approx(goal, abs=0.05)


def test_fit_and_design_do_not_depend_on_the_cores(file):
    def results():
        options = {"measured": [0, 1], "noise": [1e-3] * 2, "effort": 0.1, "progress": False}
        plan = flexplore.design(flexplore.Robot(file), dt=0.02, steps=100, gamma=0.5, **options)
        assert np.linalg.norm(plan.inputs - plan.inputs[-1], axis=1).max() <= 0.5 + 1e-12
        assert np.abs(plan.inputs[-1] - [1, -1.2]).max() < 0.15
        file.write_text(ARM.replace('timestep="0.005"', 'timestep="0.0005"'))
        fitted = flexplore.fit(flexplore.Robot(file), **Rig().log(150), progress=False)
        file.write_text(ARM)
        return plan.inputs.tolist(), plan.estimates, fitted.estimates

    cores = os.sched_getaffinity(0)
    everywhere = results()
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert results() == everywhere
    finally:
        os.sched_setaffinity(0, cores)


def test_the_exported_step_and_its_jacobian_are_mujocos(file, tmp_path):
    robot = flexplore.Robot(file)
    source = flexplore.export_c(robot, tmp_path, name="arm", dt=0.02)[0]
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", tmp_path / "arm.so", "-lm"], check=True)
    step = ctypes.CDLL(str(tmp_path / "arm.so")).arm_step_jacobian
    for z in points(robot, 5) + np.array([1, -1.2, 0, 0, 1, -1.2]):
        parts = z[:4], z[4:], np.empty(4), np.empty((4, 4)), np.empty((4, 2))
        step(*(part.ctypes.data_as(ctypes.c_void_p) for part in parts))
        np.testing.assert_allclose(parts[2], simulated(file, [z], 4)[0], 1e-9)
        apart = simulated(file, z + 1e-7 * np.eye(6), 4) - simulated(file, z - 1e-7 * np.eye(6), 4)
        np.testing.assert_allclose(np.hstack(parts[3:]), apart.T / 2e-7, 1e-4, 1e-6)


def test_the_commands_take_a_robot_file(file, tmp_path):
    log = Rig().log()
    rows = np.c_[log["output"], log["input"]]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="q0,q1,u0,u1", comments="")
    columns = ["--dt=0.02", "--output=q0,q1", "--input=u0,u1", tmp_path / "log.csv"]
    learn = ["--learn", "servos,armature,friction"]
    done = run("fit", *columns, "--model", file, *learn, "--save", tmp_path / "fit.xml")
    assert done.returncode == 0, done.stderr
    assert replay_error(tmp_path / "fit.xml") < 1e-3
    assert json.loads(run("check", file, "--learn=armature", "--json").stdout)["parameters"] == 2
    done = run("serve", "--model", file, "--dt=0.02", "--measured=0,1", stdin=b'{"x": [1, -1]}\n')
    assert json.loads(done.stdout)["u"] == pytest.approx([1, -1], abs=0.15)
    assert_refused(run("check", file, "--states=3"), "the robot has 4 states")
    assert_refused(run("check", file, "--lock=c"), "--lock: no joint is named c")
    assert_refused(run("fit", *columns, "--states=4", "--model=network", *learn), "needs a robot")
