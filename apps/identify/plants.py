"""The physical models. `xp` is torch or jax.numpy, so that both tools fit the same equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

Array = Any
Values = Mapping[str, Array]


@dataclass(frozen=True)
class Plant:
    """Only jax-sysid needs the sizes of the parameters and states."""

    parameters: Mapping[str, tuple[float, float]]  # the starting value, and a usual size
    states: tuple[tuple[float, float], ...]  # a usual value, and the spread about it
    rate: Callable[[Any, Values, list[Array], Array], list[Array]]
    observe: Callable[[Any, Values, list[Array], Array], Array] | None = None  # else state 0


def ramp(xp: Any, value: Array, width: float) -> Array:
    """max(value, 0), with its corner rounded."""
    return (value + xp.sqrt(value * value + width * width)) / 2


def tanks_rate(xp: Any, p: Values, x: list[Array], u: Array) -> list[Array]:
    """Both tanks overflow, and a share of what the upper one spills lands in the lower."""
    upper, lower = x
    flow = p["upper_drain"] * upper
    spill = p["spill"] * ramp(xp, upper - 10, 0.1)
    drain = p["lower_drain"] * xp.sqrt(ramp(xp, lower - p["outlet"], 0.01))
    loss = 0.25 * ramp(xp, lower - p["brim"], 0.1)
    return [
        p["pump"] * (u - p["threshold"]) - flow - spill,
        p["area_ratio"] * flow + p["share"] * spill - drain - loss,
    ]


def tanks_observe(xp: Any, p: Values, x: list[Array], u: Array) -> Array:
    """The sensor saturates at 10 V."""
    return 10 - ramp(xp, 10 - x[1], 0.05)


def coulomb_rate(xp: Any, p: Values, x: list[Array], u: Array) -> list[Array]:
    """The model of the benchmark's authors."""
    speed = x[1]
    friction = p["offset"] + p["coulomb"] * xp.tanh(speed / 0.002) + p["viscous"] * speed
    return [speed, (35.15 * u - friction) / p["mass"]]


def drive_rate(xp: Any, p: Values, x: list[Array], u: Array) -> list[Array]:
    """Friction is a quadratic in the speed, and another one in each direction."""
    speed = x[1]
    sign = xp.tanh(speed / 0.002)
    friction = (
        p["offset"]
        + p["coulomb"] * sign
        + (p["viscous"] + p["viscous_skew"] * sign) * speed
        + (p["drag"] * sign + p["drag_skew"]) * speed * speed
    )
    return [speed, (35.15 * u - friction) / p["mass"]]


def duffing_rate(xp: Any, p: Values, x: list[Array], u: Array) -> list[Array]:
    """y'' = 1e5 (b u - k y - k3 y^3 + o) - c y', with y' / 400 as the second state."""
    y, v = x
    return [400 * v, 250 * (p["b"] * u - (p["k"] + p["k3"] * y * y) * y + p["o"]) - p["c"] * v]


def extended_rate(xp: Any, p: Values, x: list[Array], u: Array) -> list[Array]:
    """`lead` and `through` make up for the straight lines drawn between the input's samples."""
    y, v = x
    speed, acceleration = duffing_rate(xp, p, x, u)
    more = (250 * (p["b2"] * u - p["k2"]) - p["c2"] * v) * y * y
    friction = 250 * p["friction"] * xp.tanh(v / 0.02)
    return [speed + 400 * p["lead"] * u, acceleration + more - friction]


def extended_observe(xp: Any, p: Values, x: list[Array], u: Array) -> Array:
    return x[0] + p["through"] * u


TANKS = Plant(
    {
        "pump": (0.05, 0.05),
        "threshold": (1, 1),
        "upper_drain": (0.01, 0.01),
        "spill": (0.25, 0.25),
        "area_ratio": (1, 1),
        "share": (0.5, 0.5),
        "lower_drain": (0.04, 0.04),
        "outlet": (2, 2),
        "brim": (10, 1),
    },
    ((5, 2), (5, 2)),
    tanks_rate,
    tanks_observe,
)
COULOMB = Plant(
    {"mass": (95, 95), "offset": (-3, 3), "coulomb": (20, 20), "viscous": (200, 200)},
    ((0, 0.1), (0, 0.1)),
    coulomb_rate,
)
DRIVE = Plant(
    {
        **COULOMB.parameters,
        "viscous_skew": (0, 30),
        "drag": (0, 200),
        "drag_skew": (0, 200),
    },
    COULOMB.states,
    drive_rate,
)
DUFFING = Plant(
    {"b": (2, 2), "k": (2, 2), "k3": (5, 5), "o": (0, 0.1), "c": (40, 40)},
    ((0, 0.05), (0, 0.05)),
    duffing_rate,
)
EXTENDED_DUFFING = Plant(
    {
        **DUFFING.parameters,
        "b2": (0, 10),
        "k2": (0, 1),
        "c2": (0, 400),
        "friction": (0, 0.01),
        "lead": (0, 0.1),
        "through": (0, 0.1),
    },
    DUFFING.states,
    extended_rate,
    extended_observe,
)
