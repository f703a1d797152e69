"""The protocol of `flexplore serve`, and what it keeps through signals, kills and a full disk."""

import json
import math
import os
import random
import re
import resource
import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import rig
import torch
from rig import SERVE, TRUTH, Rig, assert_refused, run

LEAST_SQUARES = ["--learner", "least-squares", "--regularization", "1e-9"]
OUTPUTS = ["--save", "learned.pt", "--checkpoint", "run.checkpoint", "--log", "run.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(rig.Pendulum())


def read_log():
    return np.loadtxt("run.csv", delimiter=",", skiprows=1, ndmin=2)


def test_the_plain_exchange_with_bounds_in_place_of_gamma():
    lines = b'\xef\xbb\xbf{"x": [0.0, 0.1]}\r\n{"x": [0.005, 0.15], "u": [0.93]}\n'
    lines += b'{"x": [0, 0], "reset": true}\n{"x": [0.0]}'
    done = run(*SERVE, "--input-min", "-1", "--input-max", "1", stdin=lines)
    assert done.returncode == 0
    assert re.fullmatch(
        r'(\{"u": \[-?1\.0\]\}\n){3}\{"error": "x has 1 value, expected 2"\}\n', done.stdout
    )


MALFORMED = {
    "": "empty",
    "hello": "not JSON",
    '{"x": [0, 0]': "not JSON",
    '{"x": [0, 0]}\0': "zero byte",
    "[0, 0]": "expected an object",
    "{}": "x is missing",
    '{"x": 1}': "list of numbers",
    '{"x": [0, "1"]}': "x[1] is of type string",
    '{"x": [0, true]}': "x[1] is of type boolean",
    '{"x": [0, 0], "u": [1, 2]}': "u has 2 values, expected 1",
    '{"x": [0, 0], "reset": 1}': "true or false",
    '{"x": [0, 0], "Reset": true}': 'unknown key "Reset"',
    '{"x": [0, 0], "x": [1, 1]}': "twice",
    '{"x": [0, 0], "save": true}': "line of their own",
    '{"save": true}': "nowhere to save",
    '{"predict": {"x": [0, NaN], "u": [0]}}': "not finite",
    "[" * 100_000: "nested",
    " " * 3_000_000 + '{"x": [0, 0]}': "longer than",
}


def test_malformed_lines_and_questions_change_nothing():
    with Rig() as clean, Rig() as troubled:
        for line, cause in MALFORMED.items():
            assert troubled.steps(2) == clean.steps(2)
            assert cause in troubled.ask(line)["error"]
            assert troubled.ask({"estimates": True}) == clean.ask({"estimates": True})
        assert troubled.finish().count('"reset": true') == 1


def test_bytes_that_are_not_text_get_an_error_in_json():
    done = run(*SERVE, "--gamma", "1", stdin=b'{"\xff\xfe": 1}\n\xe9\n{"x": [0, 0]}\n')
    replies = [list(json.loads(line)) for line in done.stdout.splitlines()]
    assert replies == [["error"], ["error"], ["u"]]


def test_nothing_is_learned_across_a_failed_reading_or_a_jump():
    with Rig(*LEAST_SQUARES, *OUTPUTS) as plant:
        for reading in ["NaN", "null", "-Infinity", "inf", "1e999"]:
            [*_, held] = plant.steps(10)
            assert "finite" in plant.ask(f'{{"x": [0.1, {reading}]}}')["error"]
            plant.x = rig.advance(plant.x, held)
        plant.steps(10)
        plant.x = [-1.0, 2.0]
        plant.steps(1, reset=True)
        plant.steps(9)
        plant.finish()
    assert rig.weights("learned.pt") == pytest.approx(TRUTH, abs=1e-4)
    assert read_log()[:, 0] == pytest.approx(np.tile(np.arange(10) * rig.DT, 7))


def test_the_applied_input_is_learned_and_logged_and_fit_reads_the_log():
    rows = []
    for start in ([0.3, 0.0], [-1.0, 1.0]):
        with Rig(*LEAST_SQUARES, "--save", "learned.pt", "--log", "run.csv") as plant:
            request = {"x": start}
            for step in range(60):
                applied = plant.ask(request)["u"][0] * (0.5 if step % 2 else 1 / 3)
                rows.append([*request["x"], applied])
                request = {"x": rig.advance(request["x"], applied), "u": [applied]}
            rows.append([*request["x"], *plant.ask(request)["u"]])
            plant.finish()
        assert rig.weights("learned.pt") == pytest.approx(TRUTH, abs=1e-4)
    assert read_log()[:, 1:].tolist() == [[*row, 1] for row in rows]
    result = json.loads(run(*rig.FIT, "run.csv", "--json").stdout)
    assert list(result["parameter_values"].values()) == pytest.approx(TRUTH)
    (warning,) = result["warnings"]
    assert result["rows_used"] == 122 and "Euler steps explain the log" in warning


def test_the_transition_before_a_jump_is_learned_and_logged():
    chance, rows = random.Random(0), []
    with Rig(*LEAST_SQUARES, *OUTPUTS) as plant:
        request = {"x": [0.3, 0.0]}
        for episode in range(20):  # of one step each, so every transition ends in a jump
            applied = plant.ask(request)["u"][0] / 2
            end = rig.advance(request["x"], applied)
            rows += [[0, *request["x"]], [rig.DT, *end]]
            start = [chance.uniform(-2, 2), chance.uniform(-2, 2)]
            request = {"x": start, "u": [applied], "reset": episode % 2 == 0, "before_jump": end}
        plant.ask(request)
        # After a lost reading, the state before the jump is two periods from the last good one.
        assert "finite" in plant.ask({"x": [0, None]})["error"]
        plant.ask({"x": [0, 0], "before_jump": [1, 1]})
        assert not plant.ask({"status": True})["learned"]
        plant.finish()
    assert rig.weights("learned.pt") == pytest.approx(TRUTH, abs=1e-4)
    log = read_log()
    assert log[:, :3].tolist() == [*rows, [0, *start], [0, 0, 0]]
    assert [rig.advance(row[1:3], row[3]) for row in log[:40:2]] == log[1:40:2, 1:3].tolist()


def test_questions():
    with Rig(*LEAST_SQUARES, "--save", "learned.pt") as plant:
        assert plant.ask({"predict": {"x": [0, 0], "u": [1]}})["std"][1] is None
        plant.steps(50)
        status = plant.ask({"status": True})
        assert (status["steps"], status["learned"], status["engine"]) == (50, True, "compiled")
        assert 0 < status["information_gain"] < 1
        estimates = plant.ask({"estimates": True})["estimates"]
        assert [e["value"] for e in estimates] == pytest.approx(TRUTH, abs=1e-4)
        assert all(e["identified"] for e in estimates)
        prediction = plant.ask({"predict": {"x": [1, 2], "u": [1]}})
        assert prediction["rate"] == pytest.approx([2, 1 - 15 * math.sin(1)], abs=1e-3)
        assert plant.ask({"save": True}) == {"saved": ["learned.pt"]}
        assert rig.weights("learned.pt") == [e["value"] for e in estimates]


def test_after_a_resume_the_rate_counts_from_the_input_that_the_rig_reports():
    flags = ["--input-rate", "0.2", "--checkpoint", "run.checkpoint"]
    flags += ["--policy", "held-random", "--hold", "1000"]
    with Rig(*flags) as plant:
        [*_, last] = plant.steps(20)
        assert abs(last) == pytest.approx(2)
        assert "--input-rate" not in plant.finish()
    with Rig(*flags) as plant:
        assert plant.steps(1, reset=True) == pytest.approx([last], abs=0.2 + 1e-12)
        assert "--input-rate counts from the checkpoint's last input" in plant.finish()
    with Rig(*flags) as plant:
        assert plant.steps(1, reset=True, u=[0]) == pytest.approx([0], abs=0.2 + 1e-12)
        plant.steps(20)
        assert plant.steps(1, reset=True, u=[0]) == pytest.approx([0], abs=0.2 + 1e-12)


def test_a_wild_reading_does_not_shrink_the_motion_even_after_a_resume():
    def motion(wild):
        flags = ["--state-max", "1,inf", *LEAST_SQUARES, "--checkpoint", f"{wild}.checkpoint"]
        with Rig(*flags) as plant:
            plant.steps(300)
            [u] = plant.ask({"x": [-1e6, plant.x[1]] if wild else plant.x})["u"]
            assert plant.ask({"status": True})["rejected"] == wild
            plant.x = rig.advance(plant.x, u)
            plant.steps(100)
            plant.finish()
        angles = []
        with Rig(*flags, x=plant.x) as plant:
            for _ in range(600):
                plant.steps(1)
                angles.append(plant.x[0])
        return np.std(angles)

    assert motion(wild=True) > 0.8 * motion(wild=False)


class Fenced(rig.Pendulum):
    def forward(self, z):
        if bool((z[:, 0] > 50).any()):
            raise ValueError("beyond the fence")
        q, v, u = z.unbind(1)
        return torch.stack([v, -self.theta[0] * q.sin() - self.theta[1] * v + self.theta[2] * u], 1)


def test_a_model_that_throws_ends_nothing():
    rig.export(Fenced())
    with Rig(*LEAST_SQUARES, "--save", "learned.pt") as plant:
        plant.steps(20)
        plant.x = [60.0, 0.0]
        inputs = plant.steps(1, reset=True) + plant.steps(4)
        assert all(abs(u) <= 2 for u in inputs)
        assert "beyond the fence" in plant.ask({"status": True})["model_error"]
        assert "beyond the fence" in plant.ask({"predict": {"x": [60, 0], "u": [0]}})["error"]
        plant.x = [0.3, 0.0]
        plant.steps(1, reset=True)
        plant.steps(20)
        status = plant.ask({"status": True})
        assert (status["steps"], status["learned"], status["model_error"]) == (46, True, "")
        said = plant.finish()
    assert said.count("warning: the model failed") == 1 and "beyond the fence" in said
    assert rig.weights("learned.pt") == pytest.approx(TRUTH, abs=1e-4)


class Chatty(rig.Pendulum):
    def forward(self, z):
        print("hello")
        return z[:, :2] * self.theta.erfc().sum()


def test_only_replies_reach_standard_output():
    rig.export(Chatty())
    done = run(*SERVE, "--gamma", "1", stdin=b'{"x": [0, 1]}\n' * 2)
    assert [list(json.loads(line)) for line in done.stdout.splitlines()] == [["u"], ["u"]]
    assert "autograd engine" in done.stderr


@pytest.fixture(scope="module")
def unbroken():
    """Inputs of a run that is never stopped. It is made on first use, in that test's folder."""
    inputs = []

    def get():
        if not inputs:
            with Rig() as plant:
                inputs.extend(plant.steps(3000))
        return inputs

    return get


def test_a_run_resumes_bit_for_bit_however_it_is_ended(unbroken):
    inputs, x = [], [0.3, 0.0]
    for ending in [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, "input", "output"]:
        with Rig(*OUTPUTS, x=x) as plant:
            inputs += plant.steps(30)
            if ending == "input":
                plant.process.stdin.close()
            elif ending == "output":
                plant.process.stdout.close()
            else:
                plant.process.send_signal(ending)
            plant.wait()
            x = plant.x
        assert any(rig.weights("learned.pt"))
        os.remove("learned.pt")
    assert inputs == unbroken()[:150]
    assert read_log()[:, 3].tolist() == inputs


def test_a_signal_is_heard_while_the_client_does_not_read():
    with Rig("--save", "learned.pt") as plant:
        plant.steps(5)
        plant.send("\n".join(['{"estimates":true}'] * 2000))
        plant.process.stdout.readline()
        plant.process.terminate()
        plant.wait()
    assert any(rig.weights("learned.pt"))


def test_kills_at_random_moments_lose_no_row_and_leave_a_good_checkpoint(unbroken):
    inputs, states = unbroken(), [[0.3, 0.0]]
    for u in inputs:
        states.append(rig.advance(states[-1], u))
    chance, answered, rows = random.Random(0), 0, 0
    for _ in range(6):
        with Rig(*OUTPUTS, "--checkpoint-every", "1") as plant:
            step = plant.ask({"status": True})["steps"]
            assert answered - 1 <= step <= answered + 1
            plant.send("\n".join(json.dumps({"x": x}) for x in states[step : step + 400]))
            killer = threading.Timer(chance.uniform(0, 0.1), plant.process.kill)
            killer.start()
            replies = [json.loads(line)["u"][0] for line in plant.process.stdout]
            killer.join()
        assert replies == inputs[step : step + len(replies)]
        answered = step + len(replies)
        before, rows = rows, Path("run.csv").read_text().count("\n") - 1
        assert rows - before in (len(replies), len(replies) + 1)


WATCH_DISK = r"""
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>
int fdatasync(int file) {
  dprintf(2, "<log synced>\n");
  return syscall(SYS_fdatasync, file);
}
int rename(const char* from, const char* to) {
  dprintf(2, "<%s>\n", to);
  return renameat(AT_FDCWD, from, AT_FDCWD, to);
}
"""


def test_the_log_is_on_the_disk_before_each_checkpoint():
    Path("watch.c").write_text(WATCH_DISK)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "watch.so", "watch.c"], check=True)
    watched = os.environ | {"LD_PRELOAD": "./watch.so"}
    with Rig(*OUTPUTS, "--checkpoint-every", "1", env=watched) as plant:
        plant.steps(2)
        events = re.findall("<(.*)>", plant.finish())
    assert events == ["log synced", "run.checkpoint"] * 3 + ["learned.pt"]


def test_files_are_written_through_links_that_lead_nowhere_yet():
    os.makedirs("kept/deeper")
    os.symlink("deeper/model.pt", "kept/next")
    links = {"learned.pt": "kept/next", "run.checkpoint": "kept/state", "run.csv": "kept/log"}
    for link, target in links.items():
        os.symlink(target, link)
    with Rig(*OUTPUTS) as plant:
        plant.steps(3)
        plant.finish()
    assert all(os.path.islink(link) for link in [*links, "kept/next"])
    assert all(os.path.getsize(f"kept/{file}") for file in ("deeper/model.pt", "state", "log"))


@pytest.mark.parametrize(
    ("target", "cause"),
    [("link", "symbolic links"), ("nowhere/file", "cannot write"), ("new", "would overwrite")],
)
def test_a_link_that_cannot_be_written_through_is_refused(target, cause):
    os.symlink(target, "link")
    assert_refused(run(*SERVE, "--gamma", "1", "--save", "link", "--checkpoint", "new"), cause)
    assert os.readlink("link") == target


def limit_files(process, size):
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_full_disk_stops_nothing_and_loses_nothing_once_there_is_room(unbroken):
    with Rig(*OUTPUTS) as plant:
        inputs = plant.steps(2)
        plant.ask({"save": True})
        kept = [Path(file).read_bytes() for file in ("learned.pt", "run.checkpoint")]
        limit_files(plant.process, 300)
        inputs += plant.steps(200)
        assert "cannot write" in plant.ask({"save": True})["error"]
        assert kept == [Path(file).read_bytes() for file in ("learned.pt", "run.checkpoint")]
        assert read_log()[:, 3].tolist() == inputs[: len(read_log())]
        limit_files(plant.process, resource.RLIM_INFINITY)
        inputs += plant.steps(1)
        assert plant.finish().count("run.csv: cannot write") == 1
    assert read_log()[:, 3].tolist() == inputs == unbroken()[:203]
    assert sorted(os.listdir()) == ["learned.pt", "model.pt", "run.checkpoint", "run.csv"]


def test_a_disk_that_stays_full_is_a_failure():
    with Rig(*OUTPUTS) as plant:
        plant.steps(5)
        limit_files(plant.process, 10)
        assert "learned.pt: cannot write" in plant.finish(status=1)


def test_a_row_cut_off_by_a_crash_is_dropped():
    rows = "0,1,2,3,1\n0.02,1.00000000000000000000000000,2,1e"
    Path("run.csv").write_text("time,x0,x1,u0,format_version\n" + rows)
    run(*SERVE, "--gamma", "1", "--log", "run.csv", stdin=b'{"x": [4, 5]}\n')
    assert read_log()[:, :3].tolist() == [[0, 1, 2], [0, 4, 5]]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--save nowhere/learned.pt", "cannot write"),
        ("--checkpoint nowhere/run", "cannot write"),
        ("--log nowhere/run.csv", "cannot write"),
        ("--save link.pt", "--save would overwrite the file of --model"),
        ("--save new --checkpoint ./new", "--checkpoint would overwrite the file of --save"),
        ("--warm-start notes --save notes", "would overwrite"),
        ("--log notes", "cannot append"),
        ("--checkpoint notes --save learned.pt --log run.csv", "notes"),
        ("--log run.csv --columns t,q,u", "--columns has 3 names"),
        ("--log run.csv --columns t,q,=v,u", "cannot name a column"),
    ],
)
def test_bad_files_are_refused_at_the_start_and_left_alone(flags, cause):
    os.symlink("model.pt", "link.pt")
    Path("notes").write_text("my notes\n")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert_refused(run(*SERVE, "--gamma", "1", *flags.split(), stdin=b'{"x": [0, 0]}\n'), cause)
    assert before == {file: file.read_bytes() for file in Path().iterdir()}


def test_two_servers_do_not_share_a_log():
    with Rig("--log", "run.csv") as plant:
        plant.steps(1)
        assert_refused(run(*SERVE, "--gamma", "1", "--log", "run.csv"), "another process")


class Gains(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))

    def forward(self, z):
        return z[:, 1:] @ self.theta[:, None]


@pytest.mark.parametrize(("logged", "lacking"), [("1,0", 1), ("0,1", 0)])
def test_a_warm_start_seeks_the_input_that_the_log_lacks(logged, lacking):
    rig.export(Gains())
    Path("old.csv").write_text("t,y,a,b\n" + "".join(f"{t},{t},{logged}\n" for t in range(50)))
    command = "serve --model model.pt --states 1 --inputs 2 --dt 1 --gamma 1 --lr 0"
    command += " --warm-start old.csv --columns t,y,a,b"

    def lacking_inputs(steps, *flags):
        done = run(*command.split(), *flags, stdin=b'{"x": [0]}\n' * steps)
        return np.abs([json.loads(line)["u"][lacking] for line in done.stdout.splitlines()])

    # Under fast forgetting the one-step rule chooses, and otherwise a plan.
    assert lacking_inputs(10, "--forgetting", "0.985") == pytest.approx(np.ones(10), abs=1e-6)
    assert lacking_inputs(10) == pytest.approx(np.ones(10), abs=1e-6)
