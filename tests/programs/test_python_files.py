"""Nothing is lost from Python to an older explorer, a fork, Ctrl-C, or a copy of the module."""

import functools
import gc
import inspect
import multiprocessing
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from test_python_explorer import DT, TRUTH, drive, is_learned, linear, start

import flexplore


@pytest.fixture
def files(tmp_path):
    names = {"checkpoint": "c", "save": "m.pt", "log": "l.csv"}
    return {"learner": "least-squares"} | {key: tmp_path / name for key, name in names.items()}


def steps_in(files):
    with start(linear(), learner="least-squares", checkpoint=files["checkpoint"]) as explorer:
        return explorer.status().steps


def rows_in(files):
    return len(files["log"].read_text().splitlines()) - 1


@pytest.mark.parametrize("ending", ["drop", "close", "go on"])
def test_the_newest_explorer_owns_the_files(files, ending, caplog, monkeypatch):
    older = start(linear(), **files)
    drive(older, 2)
    monkeypatch.chdir(files["log"].parent)  # the same files under other names
    with start(linear(), **files | {"checkpoint": "./c", "save": "m.pt"}) as newer:
        drive(newer, 500)
    assert "an older explorer is still open" in caplog.text
    if ending == "go on":
        drive(older, 150)
        older.sync()
    if ending == "close":
        older.close()
    del older
    gc.collect()
    assert steps_in(files) == 500 and rows_in(files) == 502
    assert is_learned(flexplore.load(files["save"]))


def test_an_older_explorer_keeps_the_files_that_no_newer_one_names(files):
    older = start(linear(), **files)
    drive(older, 60)
    start(linear(), save=files["save"]).close()
    del older
    assert steps_in(files) == 60 and not is_learned(flexplore.load(files["save"]))


def test_an_explorer_that_is_refused_takes_nothing_over(files):
    with start(linear(), **files) as explorer:
        drive(explorer, 5)
        with pytest.raises(flexplore.BadInput, match="cannot append"):
            start(linear(), **files, columns=["t", "a", "b", "c", "d"])
        drive(explorer, 5)
        script = "import sys, torch, flexplore; flexplore.Explorer(torch.nn.Linear(4, 2), "
        script += "states=2, inputs=2, dt=0.1, gamma=1, log=sys.argv[1])"
        other = subprocess.run([sys.executable, "-c", script, files["log"]], capture_output=True)
        assert b"another process is writing this log" in other.stderr
    assert steps_in(files) == rows_in(files) == 10


def test_a_dropped_explorer_leaves_what_something_else_has_written(files, caplog):
    explorer = start(linear(), **files)
    drive(explorer, 2)
    files["save"].write_text("a later fit")
    del explorer
    assert files["save"].read_text() == "a later fit" and steps_in(files) == 2
    assert "something else has written it" in caplog.text


def in_child(work):
    """Returns a function that lets a forked child do the work, and gives its exit status."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            signal.alarm(60)
            os.read(reader, 1)
            work()
            os._exit(0)
        finally:
            os._exit(1)

    def finish():
        os.write(writer, b".")
        return os.waitpid(child, 0)[1]

    return finish


def test_a_forked_child_writes_no_file(files):
    with start(linear(), **files) as explorer:
        drive(explorer, 2)
        finish = in_child(lambda: (drive(explorer, 150), explorer.close()))
        drive(explorer, 498)
    assert finish() == 0
    assert steps_in(files) == rows_in(files) == 500
    assert is_learned(flexplore.load(files["save"]))


def test_a_child_forked_during_a_checkpoint_or_a_call_can_predict(files):
    with start(linear(), **files, checkpoint_every=1) as explorer:
        stepping = threading.Thread(target=drive, args=(explorer, 300))
        stepping.start()
        for _ in range(5):
            explorer.step([0, 0])
            assert in_child(lambda: explorer.predict([1, 1], [0, 0]))() == 0
        stepping.join()


def test_a_live_pool_does_not_keep_a_closed_log_locked(files):
    explorer = start(linear(), **files)
    drive(explorer, 3)
    with multiprocessing.get_context("fork").Pool(1):
        explorer.close()
        with start(linear(), **files) as again:
            drive(again, 3)
    assert rows_in(files) == 6


def test_a_refused_sample_is_remembered_across_a_checkpoint(files):
    with start(linear(), **files) as explorer:
        drive(explorer, 30)
        with pytest.raises(flexplore.BadInput, match="not finite"):
            explorer.step([np.nan, 0])
    for learned in False, True:
        with start(linear(), **files) as explorer:
            explorer.step([0.1, 0.1])
            assert (explorer.status().learned, explorer.status().rejected) == (learned, False)


class Interruptible(torch.nn.Linear):
    def __init__(self, pressed):
        super().__init__(4, 2, bias=False, dtype=torch.float64)
        self.is_pressed = lambda: bool(pressed) and pressed.pop()

    def forward(self, z):
        if self.is_pressed():
            raise KeyboardInterrupt
        return super().forward(z)


@pytest.mark.parametrize("where", ["in the model", "on the way back"])
@pytest.mark.parametrize("resumed", [False, True])
def test_after_ctrl_c_the_rig_is_taken_to_have_kept_its_input(files, where, resumed):
    def press_on_return(frame, event, _):
        if event == "line" and frame.f_lineno == returning:
            raise KeyboardInterrupt
        return press_on_return if frame.f_code is flexplore.Explorer.step.__code__ else None

    pressed = []
    lines, first = inspect.getsourcelines(flexplore.Explorer.step)
    returning = first + [line.strip() for line in lines].index("return u")
    module = Interruptible(pressed)
    options = files | {"input_rate": [0.05, 0.05], "engine": "autograd", "save": None}
    options |= {"policy": "held-random", "hold": 50}
    explorer, x, sent = start(module, **options), np.zeros(2), [np.zeros(2)]
    for t in range(60):
        if t in (4, 54):  # on a ramp
            pressed += [True] * (where == "in the model")
            tracer = sys.gettrace()
            sys.settrace(press_on_return if where == "on the way back" else tracer)
            with pytest.raises(KeyboardInterrupt):
                explorer.step(x)
            sys.settrace(tracer)
            sent.append(sent[-1])
            if resumed:
                explorer.close()
                explorer = start(module, **options)
        else:
            sent.append(explorer.step(x))
        x = x + DT * TRUTH @ np.r_[x, sent[-1]]
    explorer.close()
    assert np.abs(np.diff(sent, axis=0)).max() == pytest.approx(0.05)
    assert module.weight.detach().numpy() == pytest.approx(TRUTH, abs=1e-3)
    assert np.loadtxt(files["log"], delimiter=",", skiprows=1)[:, 3:5].tolist() == [
        u.tolist() for u in sent[1:]
    ]


class Reaching(torch.nn.Module):
    """dx/dt = -a x + b u, where `reach` makes the function that gives a."""

    def __init__(self, reach):
        super().__init__()
        self.a, self.b = (torch.nn.Parameter(torch.tensor([1.0]).double()) for _ in range(2))
        self.decay = reach(self)

    def forward(self, x, u):
        decay = self.decay[0] if isinstance(self.decay, tuple) else self.decay
        return self.b * u - (decay() if callable(decay) else decay) * x


def learn(module, **options):
    x = np.zeros(1)
    sizes = {"states": 1, "inputs": 1, "dt": DT, "gamma": 1, "learner": "gauss-newton"}
    with flexplore.Explorer(module, **sizes, **options) as explorer:
        for _ in range(100):
            x = x + DT * (3 * explorer.step(x) - 2 * x)
        return explorer.status().engine


def nested(inner):
    return lambda: inner()


REACHES = {
    "self": lambda self: lambda: self.a * 1,
    "closure": lambda self: (lambda a: lambda: a * 1)(self.a),
    "default": lambda self: lambda a=self.a: a * 1,
    "keyword": lambda self: lambda *, a=self.a: a * 1,
    "tuple": lambda self: (lambda: self.a * 1,),
    "partial": lambda self: functools.partial(lambda k: self.a * k, 1),
    "nested": lambda self: nested(lambda: self.a * 1),
}


@pytest.mark.parametrize("reach", REACHES)
def test_a_parameter_behind_a_lambda_is_learned(reach, tmp_path):
    module = Reaching(REACHES[reach])
    assert learn(module, save=tmp_path / "m.pt") == "compiled"
    assert (module.a.item(), module.b.item()) == pytest.approx((2, 3), rel=1e-3)
    one = torch.ones(1, 1).double()
    assert flexplore.load(tmp_path / "m.pt")(one, 0 * one).item() == pytest.approx(-2, rel=1e-3)


@pytest.mark.parametrize("reach", [lambda self: self.a[0], lambda self: self.a.unbind()])
def test_a_view_made_beforehand_is_refused_by_name(reach):
    with pytest.raises(flexplore.BadInput, match=r"uses self\.decay.*compute it in forward"):
        learn(Reaching(reach))


def test_a_parameter_behind_a_global_name_is_refused_by_name():
    names = {}
    names["module"] = Reaching(lambda _: eval("lambda: module.a", names))
    with pytest.raises(flexplore.BadInput, match="reaches the parameter a from outside"):
        learn(names["module"])
    with pytest.raises(flexplore.BadInput, match="reaches the parameter a from outside"):
        flexplore.fit(names["module"], dt=DT, state=np.ones(50), input=np.ones(50))
