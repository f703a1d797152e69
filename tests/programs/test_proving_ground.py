"""A fixed sample of the proving ground, and the checks of the judge itself."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate

import flexplore
from proving import by_hand, jobs, scoreboard, trial
from proving.case import STEPS
from proving.draw import FENCES, FLAWS, JOBS, MODELS, draw
from proving.integration import FUNCTIONS
from proving.plants import PLANTS
from proving.precision import standard_error
from proving.prediction import Exam
from proving.rig import Rig, Steps

APPS = Path(__file__).resolve().parents[2] / "apps"
# After a gain, save the new figures with:
#   apps/prove.sh board --cases 40 --overall --json tests/programs/proving_sample.json
SAMPLE = Path(__file__).with_name("proving_sample.json")
# The most that a figure may be, whatever its sampling error.
LIMITS = {"failed": 0, "stalled": 0}


def prove(*words, check=True):
    environment = {"PYTHONPATH": f"{os.environ['PYTHONPATH']}:{APPS}", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "proving", *map(str, words)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert not check or done.returncode == 0, done.stderr
    return done


def test_no_figure_of_the_sample_has_got_worse(tmp_path):
    saved = json.loads(SAMPLE.read_text())
    options = ["--cases", len(saved["seeds"]), "--jobs", 1, "--overall", "--beside", SAMPLE]
    table = prove("board", *options, "--json", tmp_path / "board.json").stdout
    board = json.loads((tmp_path / "board.json").read_text())
    assert board["seeds"] == saved["seeds"] and "earlier" in table
    assert list(scoreboard.setbacks(board, saved)) == [], table
    assert all(board["rows"]["all"][name]["value"] <= most for name, most in LIMITS.items()), table


def test_a_case_replays_from_its_seed_with_a_picture(tmp_path):
    said = [prove("replay", 14, "--picture", tmp_path / "case.png").stdout for _ in range(2)]
    timeless = [[line for line in text.splitlines() if "seconds" not in line] for text in said]
    assert timeless[0] == timeless[1] and "plant: pendulum" in timeless[0]
    assert (tmp_path / "case.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 2}', '{"format_version": 1}'])
def test_a_bad_saved_board_is_refused_before_the_work(tmp_path, text):
    (tmp_path / "bad.json").write_text(text)
    done = prove("board", "--beside", tmp_path / "bad.json", check=False)
    assert done.returncode == 2 and "bad.json is not a scoreboard" in done.stderr


@pytest.fixture(scope="module")
def cases():
    return [draw(seed) for seed in range(len(PLANTS))]


def plain(case, **changes):
    bare = {"flaws": {}, "fence": "none", "fenced": (-np.inf, np.inf), "gusts": 0, "ramp": None}
    return dataclasses.replace(case, **bare | changes)


def shaken(case):
    rig = Rig(case)
    return rig.run(Steps(rig, "test", 7, binary=False))


def test_the_saved_board_has_every_level_of_every_factor():
    rows = json.loads((APPS / "proving/scoreboard.json").read_text())["rows"]
    factors = {"flaw": FLAWS, "model": MODELS, "job": JOBS, "fence": FENCES}
    assert {f"{name}: {level}" for name in factors for level in factors[name]} <= set(rows)


def test_the_simulator_agrees_with_an_implicit_solver(cases):
    for case in cases:
        record = shaken(plain(case))
        for t in 3, 400:
            exact = scipy.integrate.solve_ivp(
                lambda _, x, c=case, u=record.sent[t]: np.array(
                    c.plant.rate(x, u, c.constants, FUNCTIONS), float
                ),
                (0, case.plant.dt),
                record.states[t],
                "Radau",
                rtol=1e-10,
                atol=1e-10 * case.spread,
            ).y[:, -1]
            assert np.abs((record.states[t + 1] - exact) / case.spread).max() < 1e-4, (
                case.plant.name
            )


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_changes_what_is_read(cases, flaw):
    case = plain(cases[14], few_sensors=False, controller=None)
    flawed = shaken(dataclasses.replace(case, flaws={flaw: np.mean(FLAWS[flaw])}))
    assert np.abs((flawed.readings - shaken(case).readings) / case.spread).max() > 0.02


def test_a_delay_of_whole_steps_shifts_the_run(cases):
    case = plain(cases[14], controller=None)
    late = shaken(dataclasses.replace(case, flaws={"fractional delay": 2.0}))
    assert late.states[2:] == pytest.approx(shaken(case).states[:-2])


def test_the_bound_on_the_errors_is_that_of_differenced_simulations(cases):
    case = plain(cases[14], few_sensors=True, controller=None)
    record = shaken(case)

    def slope(change):
        other = dataclasses.replace(case, **change)
        return (shaken(other).states[:, 0] - record.states[:, 0]) / (1e-7 * case.spread[0])

    columns = [slope({"constants": case.constants * (1 + 1e-7 * e)}) for e in np.eye(3)]
    for start in 1e-7 * np.diag(case.spread):
        columns.append(slope({"plant": dataclasses.replace(case.plant, start=tuple(start))}))
    slopes = np.array(columns) / case.noise
    variances = np.linalg.inv(slopes @ slopes.T + np.eye(5)).diagonal()[:3]
    assert standard_error(case, record) == pytest.approx(variances.prod() ** (1 / 6), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "most"), [("physics", 0.003), ("network", 0.1), ("built-in", 0.3)]
)
def test_the_method_by_hand_is_a_real_rival(cases, model, most):
    case = plain(cases[5], model=model, few_sensors=model != "network", noise=0.002)
    assert by_hand.error_by_hand(case, by_hand.logged(Rig(case)), Exam(case)) < most


def test_a_stall_is_a_fifth_of_the_run_on_end():
    for steps, stalled in (199, False), (200, True):
        added, learned = np.resize([1.0, -1], (2, STEPS)).T.copy(), np.ones(STEPS, bool)
        learned[300 : 300 + steps] = False
        assert trial.has_stalled(added, np.full(2, 2), learned) == stalled
        added[300 : 300 + steps, 1] = np.linspace(0, 0.09, steps)
        assert trial.has_stalled(added, np.full(2, 2), np.ones(STEPS, bool)) == stalled


@pytest.mark.parametrize(
    ("off", "error", "identified", "warnings", "wrong"),
    [
        (0.05, 0.01, True, [], True),
        (0.05, 0.02, True, [], False),
        (0.01, 0.001, True, [], False),
        (0.05, 0.01, False, [], False),
        (0.05, 0.01, True, ["a pattern"], False),
    ],
)
def test_what_counts_as_silently_wrong(cases, off, error, identified, warnings, wrong):
    case, outcome = plain(cases[14], model="physics"), trial.Outcome(0, {})
    value = case.truth[0]
    estimate = flexplore.Estimate("p[0]", value * (1 + off), value * error, identified)
    trial.judge_estimates(case, jobs.Session(None, None, [estimate], warnings), outcome)
    assert (outcome.silently_wrong, outcome.false_alarm) == (wrong, bool(warnings))
    assert (outcome.intervals, outcome.covering) == (int(identified), 0)


def test_a_setback_is_a_figure_beyond_its_sampling_error():
    def board(stalls, covering=9, seconds=1e-5):
        outcomes = [
            trial.Outcome(i, {}, stalled=i < stalls, intervals=10, covering=covering + i % 2)
            for i in range(100)
        ]
        return scoreboard.board_of([dataclasses.replace(o, step_seconds=seconds) for o in outcomes])

    earlier = board(10)
    figure = earlier["rows"]["all"]["stalled"]
    assert (figure["low"], figure["high"]) == pytest.approx((0.0552, 0.1744), abs=1e-4)  # Wilson
    assert list(scoreboard.setbacks(board(17, seconds=1), earlier)) == []
    assert [text.split()[0] for text in scoreboard.setbacks(board(18, 8), earlier)] == [
        "stalled",
        "coverage",
    ]
    unmeasured = scoreboard.board_of([trial.Outcome(0, {})])
    assert "stalled was not measured" in scoreboard.setbacks(unmeasured, earlier)
