"""Robot files in and out, with MuJoCo as the judge."""

import copy
import pickle

import mujoco
import numpy as np
import pytest
import torch
from robot_texts import ARM, GRIPPER, TREE, URDF, points, simulated

import flexplore

EVERYTHING = ["servos", "armature", "friction", "inertia"]


@pytest.fixture
def write(tmp_path):
    def written(text, name="robot.xml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def rates(robot, z):
    with torch.no_grad():
        return robot(torch.tensor(z)).numpy()


def disturb(robot, size=0.2):
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for tensor in robot.parameters():
            draw = torch.rand(tensor.shape, generator=generator, dtype=torch.float64)
            tensor += size * draw * (tensor.abs() + 0.05)


def test_the_rates_are_those_of_mj_forward(write):
    file = write(TREE)
    robot = flexplore.Robot(file, EVERYTHING)
    assert (robot.joints, robot.inputs) == (["a", "b", "c", "", "e"], 4)
    z = points(robot, 300)
    np.testing.assert_allclose(rates(robot, z), simulated(file, z), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast", "RK4"])
def test_a_period_is_mujocos_own_steps(write, integrator):
    file = write(TREE.replace("implicitfast", integrator))
    robot = flexplore.Robot(file)
    z = points(robot)
    with flexplore.Explorer(robot, dt=0.02, gamma=1) as explorer:
        assert (explorer.status().integrator, explorer.status().engine) == ("mujoco", "compiled")
        ours = [explorer.predict(row[:10], row[10:]).next for row in z]
    np.testing.assert_allclose(ours, simulated(file, z, 10), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("learn", [None, ["armature"], ["payload"], EVERYTHING])
def test_the_saved_file_moves_as_the_robot_does(write, tmp_path, learn):
    robot = flexplore.Robot(write(TREE), learn)
    disturb(robot)
    robot.save(tmp_path / "saved.xml")
    z = points(robot)
    np.testing.assert_allclose(
        simulated(tmp_path / "saved.xml", z), rates(robot, z), rtol=1e-4, atol=1e-4
    )


def test_saving_changes_nothing_but_what_was_learned(write, tmp_path):
    robot = flexplore.Robot(write(TREE), ["e_friction", "c_kp"])
    robot.save(tmp_path / "same.xml")
    assert (tmp_path / "same.xml").read_text() == TREE
    with torch.no_grad():
        robot.e_friction.fill_(0.25)
        robot.c_kp.fill_(30)
    robot.save(tmp_path / "saved.xml")
    expected = TREE.replace('axis="0 0 1"/>', 'axis="0 0 1" frictionloss="0.25"/>')
    expected = expected.replace('gainprm="20"', 'gainprm="30"').replace("0.3 -20", "0.3 -30")
    assert (tmp_path / "saved.xml").read_text() == expected


def test_any_parameters_are_a_possible_body_and_unseen_ones_return_to_the_file(write, tmp_path):
    file = write(ARM)
    robot = flexplore.Robot(file, ["inertia"])
    with torch.no_grad():
        robot.upper_center[1] = 0.1  # along the axis
    robot.save(tmp_path / "saved.xml")
    assert (tmp_path / "saved.xml").read_text() == ARM
    disturb(robot, 30)
    robot.save(tmp_path / "saved.xml")
    saved = mujoco.MjModel.from_xml_path(str(tmp_path / "saved.xml"))  # It refuses any other.
    assert (saved.body_mass[1:] > 0).all()
    z = points(robot)
    np.testing.assert_allclose(
        simulated(tmp_path / "saved.xml", z), rates(robot, z), rtol=1e-4, atol=1e-4
    )


def test_includes_and_meshes_survive_a_move_to_another_folder(write, tmp_path):
    write(
        "v 0 0 0\nv .1 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n",
        "assets/t.obj",
    )
    arm = ARM.replace(
        '"radian"/>', '"radian" meshdir="assets"/><asset><mesh file="t.obj"/></asset>'
    )
    write(
        arm.replace(
            '<geom type="capsule" size="0.03" fromto="0 0 0 0.3 0 0"', '<geom type="mesh" mesh="t"'
        ),
        "arm.xml",
    )
    robot = flexplore.Robot(write('<mujoco><include file="arm.xml"/></mujoco>', "scene.xml"))
    disturb(robot)
    (tmp_path / "out").mkdir()
    robot.save(tmp_path / "out" / "saved.xml")
    assert 'meshdir="../assets"' in (tmp_path / "out" / "saved.xml").read_text()
    z = points(robot)
    np.testing.assert_allclose(
        simulated(tmp_path / "out" / "saved.xml", z), rates(robot, z), 1e-7, 1e-7
    )


def test_urdf_goes_back_into_urdf_or_into_mjcf_with_its_motors(write, tmp_path):
    robot = flexplore.Robot(write(URDF, "arm.urdf"))
    assert robot.joints == robot.actuators == ["a", "b & <c>"]
    assert robot.limits["input_max"].tolist() == [30, 5]
    disturb(robot)
    z = points(robot)
    robot.save(tmp_path / "saved.xml")
    np.testing.assert_allclose(simulated(tmp_path / "saved.xml", z), rates(robot, z), 1e-4, 1e-4)
    robot.save(tmp_path / "saved.urdf")
    assert (tmp_path / "saved.urdf").read_text().count("package://absent") == 3
    again = flexplore.Robot(tmp_path / "saved.urdf")
    np.testing.assert_allclose(rates(again, z), rates(robot, z), 1e-5, 1e-5)
    with pytest.raises(flexplore.BadInput, match="no place for an armature"):
        flexplore.Robot(tmp_path / "arm.urdf", "armature").save(tmp_path / "other.urdf")
    assert not (tmp_path / "other.urdf").exists()


def test_a_gripper_is_locked_where_the_keyframe_has_it(write):
    with pytest.raises(flexplore.BadInput, match=r'left is tied by .*lock=\["coupled"\]'):
        flexplore.Robot(write(GRIPPER))
    robot = flexplore.Robot(write(GRIPPER), lock="coupled")
    assert robot.joints == robot.actuators == ["a", "b"]
    welded = ARM.replace(
        '-0.4"/><geom/>',
        '-0.4"/><geom/><body pos=".34 0 0"><geom mass=".1"/></body>'
        '<body pos=".3 0 .04"><geom mass=".1"/></body>',
    )
    z = points(robot)
    np.testing.assert_allclose(rates(robot, z), simulated(write(welded), z), 1e-8, 1e-8)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</worldbody>", '<body name="cube"><freejoint/><geom/></body></worldbody>', "cube floats"),
        (
            "</worldbody>",
            '<body><joint name="s" type="ball"/><geom/></body></worldbody>',
            "s is a ball",
        ),
        ('name="b" joint="b"', 'name="b" joint="b" timeconst="0.1"', "actuator b has dynamics"),
        ('timestep="0.005"', 'timestep="0.005" viscosity="1"', "force that is not modelled"),
        ('kp="40"', 'kp="forty"', "robot.xml: .*kp"),
        ("</mujoco>", "", "<mujoco> is never closed"),
        ("mujoco>", "html>", "its root is <html>"),
        ("<default>", '<include file="robot.xml"/><default>', "include each other without end"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(write, old, new, cause):
    text = ARM.replace('<keyframe><key qpos="1 -1.2"/></keyframe>', "")
    with pytest.raises(flexplore.BadInput, match=cause):
        flexplore.Robot(write(text.replace(old, new)))


@pytest.mark.parametrize("learn", [["gears"], ["payload"], 3])
def test_a_bad_list_to_learn_is_refused(write, learn):
    with pytest.raises(flexplore.BadInput, match="learn"):
        flexplore.Robot(write(ARM), learn)


def test_it_is_an_ordinary_module(write, tmp_path):
    robot = flexplore.Robot(write(ARM))
    disturb(robot)
    z = points(robot, 3)
    flexplore.export(robot, tmp_path / "robot.pt", states=4, inputs=2)
    others = copy.deepcopy(robot), pickle.loads(pickle.dumps(robot))
    for other in (*others, flexplore.load(tmp_path / "robot.pt")):
        np.testing.assert_allclose(rates(other, z), rates(robot, z), 1e-12)
    assert torch.autograd.gradcheck(robot, torch.tensor(z, requires_grad=True), eps=1e-8, atol=1e-3)
