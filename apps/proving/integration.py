"""The simulator's integrator: Gragg's extrapolated midpoint rule, which flexplore does not use."""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from proving.case import Array
from proving.plants import Plant

FUNCTIONS = SimpleNamespace(
    sin=casadi.sin,
    cos=casadi.cos,
    exp=casadi.exp,
    tanh=casadi.tanh,
    abs=casadi.fabs,
    sqrt=lambda level: casadi.sqrt(casadi.fmax(level, 1e-12)),  # an empty tank does not drain
)
SX: Any = casadi.SX


def symbols(*sizes: int) -> list[Any]:
    return [SX.sym(f"s{i}", size) for i, size in enumerate(sizes)]


def rate_of(plant: Plant, x: Any, u: Any, p: Any) -> Any:
    split = casadi.vertsplit
    return casadi.vertcat(*plant.rate(split(x), split(u), split(p), FUNCTIONS))


def substeps_for(stiffness: float) -> int:
    """A step of one and a half time constants is half of what the rule can take."""
    return 1 + math.ceil(stiffness / 1.5)


def flow(rate: Any, x: Any, held: list[Any], duration: Any, substeps: int) -> Any:
    """x after the duration, to sixth order. The rate is an expression of x and what is held."""
    slope = casadi.Function("slope", [x, *held], [rate])
    span = SX.sym("span")

    def midpoints(count: int) -> Any:
        before, now = x, x + span / count * rate
        for _ in range(count - 1):
            before, now = now, before + 2 * span / count * slope(now, *held)
        return now

    extrapolated = (5 * midpoints(2) - 128 * midpoints(4) + 243 * midpoints(6)) / 120
    step = casadi.Function("step", [x, span, *held], [extrapolated])
    for _ in range(substeps):
        x = step(x, duration / substeps, *held)
    return x


@functools.lru_cache(maxsize=64)
def period_of(plant: Plant, substeps: int) -> tuple[Any, Any]:
    """Functions of (x, u, p) for the flawless plant: the next state, and its slopes in x and p."""
    x, u, p = symbols(len(plant.start), len(plant.inputs), len(plant.constants))
    after = flow(rate_of(plant, x, u, p), x, [u, p], plant.dt, substeps)
    slopes = casadi.densify(casadi.jacobian(after, casadi.vertcat(x, p)))
    return casadi.Function("next", [x, u, p], [after]), casadi.Function("by", [x, u, p], [slopes])


def bound_to(function: Any, *arguments: Array) -> Callable[[], Array]:
    """A quick call on what these arrays then hold. Its result is valid until the next call."""
    buffer, evaluate = function.buffer()
    result = np.zeros(function.nnz_out(0))
    for i, argument in enumerate(arguments):
        buffer.set_arg(i, argument.data)
    buffer.set_res(0, result.data)

    def call(_alive: object = (buffer, arguments)) -> Array:
        evaluate()
        return result

    return call


def at_rows(function: Any, x: Array, u: Array, p: Array) -> Array:
    """The function's matrix at each row of x and u."""
    arguments = (np.ascontiguousarray(a, float).ravel() for a in (x, u, np.tile(p, len(x))))
    rows, columns = function.size_out(0)
    values = bound_to(function.map(len(x)), *arguments)()
    return values.reshape(len(x), columns, rows).transpose(0, 2, 1)
