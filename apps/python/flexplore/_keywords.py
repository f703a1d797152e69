"""The types of the options, and their way from a signature to a job.

An option that is None or False has the library's default. tests/programs/test_python_keywords.py
holds each signature against the option table.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
import numpy.typing as npt

from flexplore._arrays import Array, Values
from flexplore._messages import BadInput

Engine = Literal["auto", "autograd", "compiled"]
Integrator = Literal["euler", "rk4", "adaptive", "mujoco"]
InputHold = Literal["zero", "linear"]
Learner = Literal["adam", "least-squares", "gauss-newton"]
Policy = Literal[
    "flex",
    "lookahead",
    "random",
    "max-random",
    "held-random",
    "periodic",
    "uniform",
    "episodic",
    "prbs",
    "multisine",
    "chirp",
]
OwnPolicy = Callable[[Array], Values]  # from a reading to an input
Delay = float | Literal["auto"]  # in steps
Indices = int | Sequence[int] | npt.NDArray[np.integer[Any]]  # of states, counted from 0
Names = str | Sequence[str]
Numbers = Values
Bounds = Mapping[str, tuple[float | None, float | None]] | Names  # or each as "name=low:high"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_left_out(value: Any) -> bool:
    empty = isinstance(value, list | tuple | Mapping) and not value
    return empty or value is None or value is False or value is np.False_


def refusing_unknown(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """An unknown option is BadInput, like any other bad option, and not a TypeError."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in [name for name in keywords if name not in known]:
            if not _is_left_out(keywords.pop(name)):
                raise BadInput(f"unknown option {name}")
        return function(*arguments, **keywords)

    return checked


def options_among(arguments: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """The arguments but these others. Give it locals() before anything else is assigned."""
    return {name: value for name, value in arguments.items() if name not in others}
