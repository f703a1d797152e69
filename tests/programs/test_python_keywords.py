"""Python's keywords follow the option table, and each front end spells options its own way."""

import inspect
import re
import subprocess
import typing
from pathlib import Path

import numpy as np
import pytest
import rig

import flexplore
import flexplore.gym
from flexplore import _keywords

ROOT = Path(__file__).resolve().parents[2]
SIZES = {"states": 2, "inputs": 1, "dt": 0.1}
LOG = {"dt": 0.1, "state": np.random.default_rng(0).random((20, 2)), "input": np.arange(20.0)}
CALLS = {
    flexplore.Explorer: {**SIZES, "gamma": 1},
    flexplore.fit: LOG,
    flexplore.design: {**SIZES, "gamma": 1, "steps": 20},
    flexplore.Controller: {**SIZES, "residuals": lambda x, u: x},
}


def keywords_of(function):
    parameters = inspect.signature(function).parameters.values()
    assert all(p.kind is not p.VAR_KEYWORD and p.annotation is not p.empty for p in parameters)
    return {p.name: p.annotation for p in parameters if p.kind is p.KEYWORD_ONLY}


def flags_of(command):
    """As keywords, with what the help shows for their values. The table makes these flags."""
    lines = re.findall(r"^  (--[a-z,-]+)(?: ([^\s=]+))?", rig.run(command, "--help").stdout, re.M)
    found = {name[2:].replace("-", "_"): kind for names, kind in lines for name in names.split(",")}
    of_robot = inspect.signature(flexplore.Robot).parameters.keys() - {"file"}
    assert of_robot <= found.keys()  # in Python these go to the model, as --model does
    return {name: kind for name, kind in found.items() if name not in {"model", "json", *of_robot}}


@pytest.mark.parametrize(
    ("function", "command", "own"),
    [
        (flexplore.Explorer, "serve", {"program"}),
        (flexplore.fit, "fit", {"progress"}),
        (flexplore.design, "design", {"progress"}),
    ],
)
def test_the_keywords_are_the_flags(function, command, own):
    keywords, flags = keywords_of(function), flags_of(command)
    assert keywords.keys() - own == flags.keys()
    for name, kind in flags.items():
        types = set(typing.get_args(keywords[name]) or [keywords[name]]) - {type(None)}
        if expected := {"": bool, "N": int, "X": float}.get(kind):
            assert types == {expected}, name
        else:
            assert not types <= {bool, int, float} or (command, name) == ("design", "delay"), name


def test_the_other_signatures_follow_too():
    explorer, gym = keywords_of(flexplore.Explorer), keywords_of(flexplore.gym.explore)
    assert gym.pop("progress") == keywords_of(flexplore.fit)["progress"]
    assert gym.keys() == explorer.keys() - {"states", "inputs"}
    assert all(gym[name] == explorer[name] for name in gym.keys() - {"dt", "seed"})
    assert keywords_of(flexplore.export_c).keys() == flags_of("export").keys() - {"out", "float"}
    bound = re.findall(r'\{"--([a-z-]+)"', (ROOT / "apps/python/native/controller.cpp").read_text())
    controller = {name.replace("-", "_") for name in bound} | {"physical", "weights"}
    assert keywords_of(flexplore.Controller).keys() == controller


@pytest.mark.parametrize(
    ("call", "name", "choices"),
    [
        (flexplore.Explorer, "policy", _keywords.Policy),
        (flexplore.Explorer, "learner", _keywords.Learner),
        (flexplore.Explorer, "engine", _keywords.Engine),
        (flexplore.fit, "integrator", _keywords.Integrator),
        (flexplore.fit, "input_hold", _keywords.InputHold),
    ],
)
def test_the_choices_are_those_of_the_library(call, name, choices):
    with pytest.raises(flexplore.BadInput) as refusal:
        call(rig.Pendulum(), **CALLS[call], **{name: "other"})
    assert str(refusal.value).endswith(" " + ", ".join(typing.get_args(choices)))


@pytest.mark.parametrize("call", CALLS)
def test_an_unknown_keyword_is_bad_input(call):
    with pytest.raises(flexplore.BadInput, match=r"^unknown option colour$"):
        call(rig.Pendulum(), **CALLS[call], colour="red")


def test_an_unknown_keyword_that_is_left_out_is_ignored():
    flexplore.Explorer(rig.Pendulum(), **CALLS[flexplore.Explorer], colour=None).close()


@pytest.mark.parametrize("call", [flexplore.Explorer, flexplore.fit])
def test_start_error_reaches_the_library(call):
    with pytest.raises(flexplore.BadInput, match="start_error is -1"):
        call(rig.Pendulum(), **CALLS[call], start_error=-1)


def test_the_flag_start_error_reaches_the_library(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(rig.Pendulum())
    Path("a.csv").write_text("time,x0,x1,u0\n" + "".join(f"{t},{t},{-t},1\n" for t in range(20)))
    for words in [*rig.SERVE, "--gamma=1"], [*rig.FIT, "a.csv"]:
        rig.assert_refused(rig.run(*words, "--start-error=0,-1"), "start_error is -1")


@pytest.mark.parametrize(
    ("call", "change", "text"),
    [
        (flexplore.fit, {"time_unit": "ms"}, "`time_unit` needs a time column; `dt` is in seconds"),
        (flexplore.design, {"delay": "auto"}, 'fit `delay="auto"` finds it'),
        (flexplore.Explorer, {"hold": 3}, "`hold` applies only to"),
        (flexplore.Explorer, {"checkpoint_every": 3}, "`checkpoint_every` needs `checkpoint`"),
        (flexplore.Explorer, {"input_min": "low"}, "`input_min`: 'low' is not a number"),
        (flexplore.Explorer, {"save": "a", "log": "a"}, "`save` would overwrite the file of `log`"),
        # The user's own words stay as they are.
        (flexplore.Explorer, {"focus": "a --delay b"}, '"a --delay b"'),
    ],
)
def test_messages_name_keywords(call, change, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(flexplore.BadInput, match=re.escape(text)):
        call(rig.Pendulum(), **CALLS[call], **change)


def test_the_module_shares_no_code_with_a_library_in_the_same_process():
    command = ["nm", "--dynamic", "--demangle", flexplore._native.__file__]
    assert "flexplore::" not in subprocess.check_output(command, text=True)


# Comments and characters are matched too, so that a quote in one starts no string.
TOKENS = re.compile(r"""//[^\n]*|(?<!\w)'(?:\\.|[^'\\])'|(R"\(.*?\)"|"(?:\\.|[^"\\])*")""", re.S)


def flags_in(source):
    """But for another program's flag, and a decrement in generated C."""
    strings = [re.sub(r"`ros2 [^`]*`|--attempts", "", text) for text in TOKENS.findall(source)]
    return [flag for text in strings for flag in re.findall(r"--[a-z][a-z-]*", text)]


def test_no_string_in_the_library_names_a_flag():
    assert flags_in("""--count; c = '"'; // "--a"\n f("give --time-unit");""") == ["--time-unit"]
    sources = sorted((ROOT / "lib").rglob("*.[ch]pp"))
    named = {str(file.relative_to(ROOT)): flags_in(file.read_text()) for file in sources}
    assert len(named) > 100
    assert {file: flags for file, flags in named.items() if flags} == {}, "use detail::option"
