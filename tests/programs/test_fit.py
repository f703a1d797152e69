"""`flexplore fit`. The reader and the fit themselves are tested in tests/logs."""

import json
import math
from pathlib import Path

import pytest
import rig
from rig import FIT, TRUTH, assert_refused, run


def write_log(file, start, frequency):
    x, lines = [start, 0.0], ["time,x0,x1,u0"]
    for step in range(600):
        u = 2 * math.sin(frequency * step)
        lines.append(f"{step * rig.DT},{x[0]},{x[1]},{u}")
        x = rig.advance(x, u)
    Path(file).write_text("\n".join(lines) + "\n")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(rig.Pendulum())
    write_log("a.csv", 1.0, 0.03)
    write_log("b.csv", -0.5, 0.2)


def test_several_logs_are_fitted_and_saved():
    done = run(*FIT, "a.csv", "b.csv", "--save", "fitted.pt", "--json")
    result = json.loads(done.stdout)
    assert result["format_version"] == 1
    (said,) = done.stderr.splitlines()
    assert done.returncode == 0 and "Euler steps explain the log" in said
    assert (result["rows_used"], result["horizon"], result["converged"]) == (1200, 50, True)
    assert result["rmse"] == pytest.approx([0, 0], abs=1e-8)
    assert rig.weights("fitted.pt") == pytest.approx(TRUTH)


def test_a_test_log_replaces_the_held_out_windows():
    done = run(*FIT, "a.csv", "--test", "b.csv", "--horizon", "20")
    assert "600 of 600 rows used, in windows of 20 steps; 600 rows held out" in done.stdout
    assert done.stdout.split()[-2] == "3"


def test_warnings_go_to_standard_error():
    text = Path("a.csv").read_text().splitlines()
    text[100] = "," + text[100].partition(",")[2]
    Path("a.csv").write_text("\n".join(text))
    done = run(*FIT, "a.csv", "--json")
    assert "a.csv: an empty cell or a missing value breaks the log 1 time" in done.stderr
    assert "line 101" in json.loads(done.stdout)["warnings"][0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.csv --save a.csv", "would overwrite"),
        ("a.csv --save model.pt", "would overwrite"),
        ("a.csv --save nowhere/fitted.pt", "cannot write"),
        ("a.csv --test ./a.csv", "named twice"),
        ("c.csv", "c.csv: cannot read"),
        ("a.csv --horizon 0", "horizon is 0"),
    ],
)
def test_bad_input_is_refused(words, cause):
    assert_refused(run(*FIT, *words.split()), cause)
