"""flexplore swingup, and flexplore run on an MJCF file, as a user calls them."""

import csv
import json
import math
import os
import shutil
import subprocess
from pathlib import Path

import pytest

PROGRAM = Path(os.environ["FLEXPLORE_BIN"]).resolve() / "flexplore"
REACHER = Path(__file__).resolve().parents[2] / "models/mujoco/reacher.xml"


def flexplore(*words, cwd=None, launcher=()):
    command = [*launcher, PROGRAM, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=600)


def result(*words, launcher=()):
    done = flexplore(*words, "--json", launcher=launcher)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def table(file):
    with file.open(encoding="utf-8") as lines:
        return list(csv.DictReader(lines))


@pytest.fixture(autouse=True, scope="module")
def mujoco():
    if "needs MuJoCo" in flexplore("swingup", "none").stderr:
        pytest.skip("built without MuJoCo")


@pytest.mark.parametrize(("system", "angle"), [("dm-pendulum", "pivot"), ("dm-cartpole", "pole")])
def test_the_true_model_swings_up(system, angle, tmp_path):
    summary = result("swingup", system, "--policies", "true-model", "--seeds", 1, "--out", tmp_path)
    assert summary["rows"][0]["samples_median"] == 0
    rows = table(tmp_path / "trajectories.csv")
    assert float(rows[0][angle]) == pytest.approx(math.pi)
    last_second = [row for row in rows if float(row["time"]) >= float(rows[-1]["time"]) - 1]
    assert all(math.cos(float(row[angle])) > math.cos(0.2) for row in last_second)
    assert all(abs(float(row["u"])) <= 1 and abs(float(row.get("cart", 0))) < 1.8 for row in rows)


def test_flex_solves_the_pendulum_within_50_samples(tmp_path):
    flags = ["--policies", "flex", "--seeds", 3, "--samples", 50]
    (row,) = result("swingup", "dm-pendulum", *flags, "--out", tmp_path / "1", "--threads", 1)[
        "rows"
    ]
    assert (row["policy"], row["learner"]) == ("flex", "least-squares")
    assert row["samples_median"] <= 50
    assert row["us_per_sample"] > 0
    assert "Cost of the swing-up" in (tmp_path / "1/report.html").read_text("utf-8")

    result("swingup", "dm-pendulum", *flags, "--out", tmp_path / "2", "--threads", 2)
    assert table(tmp_path / "1/attempts.csv") == table(tmp_path / "2/attempts.csv")
    # A second run reuses the kept trials, so even its timing is the same.
    assert result("swingup", "dm-pendulum", *flags, "--out", tmp_path / "1")["rows"] == [row]


def test_two_ranks_give_the_attempts_of_one_process(tmp_path, two_ranks):
    words = ["swingup", "dm-pendulum", "--policies", "flex,random", "--seeds", 2, "--samples", 30]
    result(*words, "--out", tmp_path / "one")
    shared = result(*words, "--out", tmp_path / "two", launcher=two_ranks)
    for name in "attempts.csv", "trajectories.csv":
        assert table(tmp_path / "two" / name) == table(tmp_path / "one" / name)
    assert (tmp_path / "two/trials.txt").read_text().count("\n") == 1 + 4
    assert result(*words, "--out", tmp_path / "two", launcher=two_ranks) == shared


def test_lookahead_with_gauss_newton_solves_the_cartpole():
    flags = ["--policies", "lookahead", "--learners", "gauss-newton", "--seeds", 1]
    (row,) = result("swingup", "dm-cartpole", *flags, "--samples", 1000)["rows"]
    assert row["solved"] == 1


def test_unsolved_is_null_and_competitors_take_no_learner():
    flags = ["--policies", "sac,random", "--learners", "adam,least-squares", "--seeds", 1]
    rows = result("swingup", "dm-pendulum", *flags, "--samples", 1)["rows"]
    assert [(row["policy"], row["learner"], row["samples_median"]) for row in rows] == [
        ("sac", "own", None),
        ("random", "adam", None),
        ("random", "least-squares", None),
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["cartpole"], "choose dm-pendulum or dm-cartpole"),
        (["dm-pendulum", "--policies", "ppo"], "rhc"),
        (["dm-pendulum", "--samples", 0], "--samples is 0"),
        (["dm-pendulum", "--policies", "sac", "--input-rate", 0.1], "would ignore"),
    ],
)
def test_bad_requests_are_refused(words, cause):
    done = flexplore("swingup", *words)
    assert done.returncode == 2
    assert cause in done.stderr


@pytest.mark.parametrize(
    "words", [["swingup", "dm-pendulum"], ["run", REACHER], ["bench", REACHER]]
)
def test_models_of_a_whole_period_take_only_euler_steps(words):
    done = flexplore(*words, "--learner", "adam", "--integrator", "rk4")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot take the integrator rk4: its models and its score" in done.stderr


def test_run_learns_a_file(tmp_path):
    untrained = result(
        "run", shutil.copy(REACHER, tmp_path / "REACHER.XML"), "--steps", 1, "--lr", 0
    )
    trained = result("run", REACHER, "--policy", "lookahead", "--learner", "gauss-newton")
    assert trained["engine"] == "compiled"
    assert trained["error"] < untrained["error"] / 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('name="elbow"/', 'name="elbow" type="ball"/', "'elbow' is a ball joint"),
        ("</worldbody>", "", "cannot load"),
        ('damping="0.2"', 'stiffness="1e9"', "unstable"),  # a warning inside MuJoCo
        ("<default>", '<size memory="300"/><default>', "overflow"),  # an error inside MuJoCo
    ],
)
def test_mujoco_neither_prints_nor_exits_nor_logs(old, new, cause, tmp_path):
    (tmp_path / "bad.xml").write_text(REACHER.read_text("utf-8").replace(old, new), "utf-8")
    done = flexplore("run", "bad.xml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert "bad.xml" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["bad.xml"]


def test_a_sweep_does_not_resume_after_an_included_file_has_changed(tmp_path):
    (tmp_path / "plant.xml").write_text('<mujoco><include file="part.xml"/></mujoco>')
    words = [
        "bench",
        "plant.xml",
        "--policies",
        "random",
        "--seeds",
        1,
        "--steps",
        5,
        "--out",
        "out",
    ]

    def resumes(gear):
        (tmp_path / "part.xml").write_text(REACHER.read_text().replace('"1.2"', f'"{gear}"'))
        done = flexplore(*words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return "resuming" in done.stderr

    assert [resumes(1), resumes(1), resumes(2), resumes(1)] == [False, True, False, True]
