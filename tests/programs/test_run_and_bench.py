"""flexplore run, bench and check, the demos, and their reports in a browser."""

import csv
import html
import json
import os
import pty
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

BIN = Path(os.environ["FLEXPLORE_BIN"]).resolve()
ROOT = Path(__file__).resolve().parents[2]
SWEEP = ["bench", "quadrotor", "chain-2", "--policies", "flex,random", "--seeds", "5"]


def flexplore(*words, launcher=()):
    command = [*launcher, BIN / "flexplore", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def results(*words, launcher=()):
    done = flexplore(*words, "--json", launcher=launcher)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def untimed(output):
    return [{k: v for k, v in row.items() if k != "step_us_mean"} for row in output["rows"]]


def trajectory(folder):
    return np.genfromtxt(folder / "trajectory.csv", delimiter=",", names=True)


@pytest.fixture(scope="module")
def sweep():
    return results(*SWEEP, "--threads", "1")


@pytest.fixture
def network(tmp_path):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    torch.jit.script(layers).save(str(tmp_path / "network.pt"))
    return tmp_path / "network.pt"


def test_help_has_examples():
    assert re.fullmatch(r"flexplore \d+\.\d+\.\d+\n", flexplore("--version").stdout)
    for command in ("run", "bench", "check"):
        done = flexplore(command, "--help")
        assert done.returncode == 0
        assert f"Examples:\n  flexplore {command} " in done.stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "name a command"),
        ("run boat", "unknown system 'boat'"),
        ("run arm --colour red", "--colour"),
        ("run arm --steps 0", "--steps is 0"),
        ("run arm --input-min 1,1 --input-max 0,0", "input_m"),
        ("run arm --out /dev/null/folder", "cannot create"),
        ("run arm --plant-delay 1", "arm obeys at once"),
        ("run dc-motor --plant-delay -1", "the plant's delay is -1"),
        ("run dc-motor --learner least-squares", "least-squares"),
        ("run arm --dt 0.1", "--dt"),
        ("bench arm --seeds 0", "--seeds is 0"),
        ("bench arm --policies by-hand", "only the plants of the zoo"),
        ("bench pendulum arm --learners least-squares", "arm, flex with least-squares"),
        ("check missing.pt --states 2 --inputs 1", "missing.pt"),
    ],
)
def test_bad_usage_names_the_cause(words, cause):
    done = flexplore(*words.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def test_the_zoo_has_a_baseline_by_hand(tmp_path):
    everything = results("bench", "zoo", "--policies", "random", "--seeds", 1, "--steps", 1)
    assert len(everything["rows"]) == 14
    flags = ["--policies", "flex,by-hand", "--seeds", 1, "--out", tmp_path]
    flex, hand = results("bench", "furnace", *flags)["rows"]
    assert (hand["policy"], hand["learner"]) == ("by-hand", "l-bfgs")
    assert 0 < hand["error_median"] < 0.01
    assert flex["error_median"] < 0.01
    assert "by-hand with l-bfgs" in (tmp_path / "report.html").read_text()
    assert results("run", "furnace", "--steps", 9, "--out", tmp_path / "run")["error"] > 0


def test_the_saved_model_has_the_reported_error(tmp_path):
    output = results("run", "quadrotor", "--out", tmp_path)
    assert output["engine"] == "compiled"
    assert 0 < output["step_us_median"] <= output["step_us_p99"]
    speeds = torch.linspace(-2 * 10**0.5, 2 * 10**0.5, 20, dtype=torch.float64)
    z = torch.zeros(400, 8, dtype=torch.float64)
    z[:, [1, 3]] = torch.cartesian_prod(speeds, speeds)
    truth = -0.1 * z[:, [1, 3]].abs() * z[:, [1, 3]] - torch.tensor([0, 1])
    learned = torch.jit.load(str(tmp_path / "learned.pt"))(z)[:, [1, 3]]
    assert output["error"] == pytest.approx((learned - truth).square().mean().item())


def test_the_trajectory_shows_the_reported_limits(tmp_path):
    limits = "--input-min -inf --input-max 0.9 --state-min -0.05,-inf --state-max 0.1,inf"
    output = results("run", "pendulum", *limits.split(), "--out", tmp_path)
    log = trajectory(tmp_path)
    angle = log["angle"][1:]
    assert len(angle) == 300
    assert set(log["format_version"]) == {1}
    assert log["torque"].max() <= 0.9
    assert output["outside"] == pytest.approx(np.mean((angle < -0.05) | (angle > 0.1)))
    reach = max((angle.max() - 0.001) / 0.099, (0.001 - angle.min()) / 0.051)
    assert output["reach"] == pytest.approx(reach)


@pytest.mark.parametrize("system", ["continuous-pendulum", "van-der-pol", "dc-motor"])
@pytest.mark.parametrize(("late", "told"), [(0, 0), (2.5, 2.5), (2.5, "auto")])
def test_a_continuous_plant_gives_up_its_parameters(system, late, told):
    output = results("run", system, "--plant-delay", late, "--delay", told)
    assert (output["learner"], output["integrator"]) == ("gauss-newton", "adaptive")
    assert output["error"] < 1e-3
    assert output["delay"] == pytest.approx(late, abs=0.1)


def test_euler_steps_and_an_untold_delay_spoil_the_parameters(tmp_path):
    words = ["bench", "continuous-pendulum", "--policies", "flex", "--seeds", 2, "--out", tmp_path]
    assert results(*words)["rows"][0]["error_worst"] < 1e-3
    for flags in (["--integrator", "euler"], ["--plant-delay", 2]):
        assert results(*words, *flags)["rows"][0]["error_median"] > 0.05


def test_a_zero_rate_freezes_least_squares():
    frozen = results("run", "pendulum", "--lr", "0")
    assert frozen["error"] == pytest.approx(np.linalg.norm([1, 15, 1, 3]))


def test_a_users_network_is_checked_and_learned(network):
    verdict = results("check", network, "--states", 2, "--inputs", 1)
    assert (verdict["engine"], verdict["reason"], verdict["parameters"]) == ("compiled", "", 50)
    learned = results("run", "pendulum", "--model", network, "--steps", 1000)
    assert learned["learner"] == "adam"
    assert learned["error"] < results("run", "pendulum", "--model", network, "--lr", 0)["error"]


def test_the_users_model_is_never_overwritten(network):
    model = network.rename(network.with_name("learned.pt"))
    before = model.read_bytes()
    assert flexplore("run", "pendulum", "--model", model, "--out", model.parent).returncode == 2
    assert model.read_bytes() == before


def test_slow_engines_and_inexact_information_are_announced():
    assert "autograd" in flexplore("run", "arm", "--steps", 2, "--engine", "autograd").stderr
    assert "block-diagonal" in flexplore("run", "arm", "--steps", 2, "--exact-limit", 100).stderr


def test_bench_summarises_the_runs_of_its_seeds(tmp_path, sweep):
    assert untimed(results(*SWEEP, "--threads", 3, "--out", tmp_path)) == untimed(sweep)
    with open(tmp_path / "seeds.csv") as file:
        errors = [float(row["error"]) for row in csv.DictReader(file)][:5]
    row = sweep["rows"][0]
    assert [row[f"error_{key}"] for key in ("q25", "median", "q75", "worst")] == pytest.approx(
        np.quantile(errors, [0.25, 0.5, 0.75, 1])
    )
    assert results("run", "quadrotor", "--seed", row["worst_seed"])["error"] == row["error_worst"]
    later = results("bench", "quadrotor", "--policy", "flex", "--first-seed", 4, "--seeds", 1)
    assert later["rows"][0]["error_median"] == errors[4]


def test_a_killed_sweep_resumes_but_not_with_other_settings(tmp_path, sweep):
    command = [BIN / "flexplore", *SWEEP, "--threads", "1", "--out", tmp_path]
    journal = tmp_path / "trials.txt"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_text().count("\n") > 2
        ):
            time.sleep(0.005)
        process.kill()
    resumed = flexplore(*SWEEP, "--out", tmp_path, "--json")
    assert "resuming" in resumed.stderr
    assert untimed(json.loads(resumed.stdout)) == untimed(sweep)
    assert "resuming" not in flexplore(*SWEEP, "--out", tmp_path, "--forgetting", 0.99).stderr


def test_two_ranks_give_the_results_of_one_process(tmp_path, sweep, two_ranks):
    for _ in ("afresh", "resumed"):
        assert untimed(results(*SWEEP, "--out", tmp_path, launcher=two_ranks)) == untimed(sweep)
    assert (tmp_path / "trials.txt").read_text().count("\n") == 1 + 20
    assert flexplore(*SWEEP, "--out", "/dev/null/folder", launcher=two_ranks).returncode == 2


@pytest.mark.parametrize("fault", ["--first-seed 7", "--threads -1", "missing.xml"])
def test_a_failed_rank_ends_the_others(two_ranks, fault):
    # Like some schedulers, this launcher lets the other ranks go on after one has failed.
    launcher = [*two_ranks[:-2], "--mca", "orte_abort_on_non_zero_status", "0"]
    rank = ["-n", "1", BIN / "flexplore", "bench", "--seeds", "2", "pendulum"]
    command = ["timeout", "60", *launcher, *rank, ":", *rank, *fault.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "flexplore: " in done.stderr


def test_progress_shows_only_on_a_terminal():
    words = ["bench", "pendulum", "--policies", "random", "--seeds", "2"]
    assert flexplore(*words).stderr == ""
    screen, terminal = pty.openpty()
    subprocess.run([BIN / "flexplore", *words], stderr=terminal, check=True)
    os.close(terminal)
    shown = b""
    while b"2/2 trials" not in shown:
        shown += os.read(screen, 4096)  # raises at the end of the output
    os.close(screen)


@pytest.mark.parametrize("name", ["cartpole", "quadrotor"])
def test_a_demo_needs_no_arguments(tmp_path, name):
    output = subprocess.check_output([BIN / f"flexplore-{name}"], cwd=tmp_path, text=True)
    errors = dict(re.findall(r"^(flex|random) +(\S+)", output, re.MULTILINE))
    assert float(errors["flex"]) < float(errors["random"])
    assert len(trajectory(tmp_path / "out" / name)) > 300
    assert list(torch.jit.load(str(tmp_path / "out" / name / "learned.pt")).parameters())


PROBE = """<script>
const found = {errors, resources: performance.getEntriesByType('resource').length};
found.curves = [...document.querySelectorAll('svg')].map(
    svg => [...svg.querySelectorAll('.series path')].filter(p => p.getTotalLength() > 50).length);
found.bands = document.querySelectorAll('.series polygon').length;
const slider = document.querySelector('input[type=range]');
const finish = () => document.body.textContent = JSON.stringify(found);
if (slider) {
  const picture = () => document.querySelector('canvas').toDataURL(), first = picture();
  slider.value = 50;
  slider.dispatchEvent(new Event('input'));
  found.moved = picture() !== first;
  found.clock = document.querySelector('output').textContent;
  document.querySelector('button').click();
  setTimeout(() => { found.played = slider.value > 50; finish(); }, 500);
} else finish();
</script>"""


def seen_in_browser(folder):
    page = (folder / "report.html").read_text()
    assert not re.search(r"src=|href=|url\(|https?:", page)
    listener = "<script>const errors = []; onerror = text => errors.push(text);</script>"
    probed = page.replace("</head>", listener + "</head>").replace("</body>", PROBE + "</body>")
    (folder / "probed.html").write_text(probed)
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = ["chromium", *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--virtual-time-budget=2000", f"--user-data-dir={folder / 'profile'}"]
    command.append((folder / "probed.html").as_uri())
    dom = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL, timeout=300)
    found = json.loads(html.unescape(re.search(r"<body>(\{.*\})", dom)[1]))
    assert (found["errors"], found["resources"]) == ([], 0)
    return found


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_reports_work_offline_in_a_browser(tmp_path):
    results("run", "cartpole", "--out", tmp_path)
    found = seen_in_browser(tmp_path)
    assert found["curves"] == [1, 1, 1, 1]
    assert (found["moved"], found["clock"], found["played"]) == (True, "1.00 s", True)
    results("bench", "pendulum", "--seeds", 3, "--out", tmp_path)
    found = seen_in_browser(tmp_path)
    assert (found["curves"], found["bands"]) == ([3, 3, 3], 3)


def test_the_benchmark_script_rewrites_only_its_section(tmp_path):
    page = Path(shutil.copy(ROOT / "docs/benchmarks.md", tmp_path))
    section = re.compile(r"<!-- begin star -->(.*)<!-- end star -->", re.DOTALL)
    rest = section.sub("", page.read_text())
    script = [sys.executable, ROOT / "apps/benchmarks.py", "star", "--seeds", "1"]
    places = ["--program", BIN / "flexplore", "--docs", tmp_path, "--out", tmp_path]
    subprocess.run([*script, *places], check=True)
    assert section.sub("", page.read_text()) == rest
    assert (
        f"| flex | {results('run', 'star')['error']:.3g} |" in section.search(page.read_text())[1]
    )
