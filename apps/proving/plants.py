"""The plants, in their own units: the zoo of models/zoo, and the machines of tests/support.

Each rate takes the states x, the inputs u, the constants p and the functions f, and works on
CasADi's symbols and on columns of tensors alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Terms = Sequence[Any]
Rate = Callable[[Terms, Terms, Terms, Any], Terms]
GRAVITY = 9.81


@dataclass(frozen=True)
class Plant:
    name: str
    rate: Rate
    dt: float
    constants: tuple[float, ...]
    start: tuple[float, ...]
    inputs: tuple[tuple[float, float], ...]  # the bounds of each
    sensors: tuple[int, ...]  # the states that a rig with few sensors reads
    speed: int | None = None  # a state on which dry friction can act
    position: int | None = None  # the integral of that speed
    motion: str = "stable"  # or "integrating", or "unstable", which always has a controller


PLANTS: list[Plant] = []


def plant(**fields: Any) -> Callable[[Rate], Rate]:
    def register(rate: Rate) -> Rate:
        PLANTS.append(Plant(rate.__name__.replace("_", "-"), rate, **fields))
        return rate

    return register


def orifice(head: Any, laminar: float) -> Any:
    return head * (head * head + laminar * laminar) ** -0.25


ARM = {"start": (0, 0), "sensors": (0,), "speed": 1, "position": 0}


@plant(dt=4, constants=(4e-9, 400, 900, 5), start=(293, 293), inputs=((0, 2000),), sensors=(1,))
def furnace(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    radiated = p[0] * (x[0] ** 4 - x[1] ** 4) + 2 * (x[0] - x[1])
    return (u[0] - radiated) / p[1], (radiated - p[3] * (x[1] - 293)) / p[2]


@plant(dt=3, constants=(1.2e9, 60, 0.0349), start=(0.9, 320), inputs=((280, 302),), sensors=(1,))
def reactor(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    reaction = p[0] * f.exp(-8750 / x[1]) * x[0]
    heat = (350 - x[1]) / p[1] + 209 * reaction + p[2] * (u[0] - x[1])
    return (1 - x[0]) / p[1] - reaction, heat


@plant(
    dt=1e-3,
    constants=(2, 0.05, 3e-5, 0.04),
    start=(0, 0),
    inputs=((-24, 24),),
    sensors=(1,),
    speed=1,
)
def fan_motor(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    load = p[3] * f.tanh(x[1] / 15) + 1e-6 * x[1] * f.abs(x[1])
    return (u[0] - p[0] * x[0] - p[1] * x[1]) / 8e-3, (p[1] * x[0] - load) / p[2]


@plant(
    dt=1e-3,
    constants=(8e-3, 1.2e-3, 1e-4, 1.2),
    start=(0.1, 0),
    inputs=((-0.01, 0.01),),
    sensors=(0,),
)
def oscillator(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return (p[0] * x[0] - p[1] * x[0] ** 3 - x[1] + u[0]) / p[2], x[0] / p[3]


@plant(dt=4, constants=(2e-4, 1.8e-4, 0.02), start=(0.1, 0.1), inputs=((0, 3e-4),), sensors=(1,))
def tanks(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    between, out = p[0] * orifice(x[0], 0.005), p[1] * orifice(x[1], 0.005)
    return (u[0] - between) / 0.015, (between - out) / p[2]


@plant(dt=2e-3, constants=(40, 8e3, 6e7, 2), inputs=((-100, 100),), **ARM)
def mount(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], (u[0] - p[0] * x[1] - p[1] * x[0] - p[2] * x[0] ** 3) / p[3]


@plant(dt=2, constants=(2.2, 60, 10), start=(0.5, 300), inputs=((0, 2), (0, 2)), sensors=(1,))
def mixer(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    heat = u[0] * (343 - x[1]) + u[1] * (288 - x[1])
    return (u[0] + u[1] - p[0] * orifice(x[0], 0.01)) / p[1], heat / (p[1] * x[0] + p[2])


@plant(dt=0.02, constants=(1.1, 2.5, 0.12), inputs=((-10, 10),), **ARM)
def lever(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], (p[0] * f.tanh(u[0] / 5) - p[1] * f.sin(x[0]) - p[2] * x[1]) / 0.1


@plant(
    dt=1e-4, constants=(0.3, 1e-3, 15, 2.2e-4), start=(0.8, 12), inputs=((0.1, 0.7),), sensors=(1,)
)
def converter(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    off = 1 - u[0]
    return (12 - p[0] * x[0] - off * x[1]) / p[1], (off * x[0] - x[1] / p[2]) / p[3]


@plant(
    dt=0.5, constants=(0.9, 180, 3000, 1.5), start=(0, 0), inputs=((0, 1),), sensors=(0,), speed=0
)
def car(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    losses = p[0] * x[0] * f.abs(x[0]) + p[1] * f.tanh(x[0])
    return (x[1] - losses) / 1200, (u[0] * p[2] / (1 + x[0] / 40) - x[1]) / p[3]


@plant(dt=0.25, constants=(0.5, 2, 0.5), start=(5, 5), inputs=((0.05, 0.55),), sensors=(0,))
def fermenter(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    growth = p[0] * x[1] / (p[1] + x[1]) * x[0]
    return growth - u[0] * x[0], u[0] * (20 - x[1]) - growth / p[2]


@plant(
    dt=5e-3,
    constants=(4e3, 120, 6, 400),
    start=(0, 0, 1e5),
    inputs=((0, 1),),
    sensors=(0,),
    speed=1,
    position=0,
)
def cylinder(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    flow = u[0] * orifice(7e5 - x[2], 1e4) - (1 - u[0]) * orifice(x[2] - 1e5, 1e4)
    force = 1e-3 * (x[2] - 1e5) - p[0] * x[0] - p[1] * x[1] - 15 * f.tanh(x[1] / 0.05)
    return x[1], force / p[2], (p[3] * flow - 1.4 * x[2] * x[1]) / (0.1 + x[0])


@plant(dt=2, constants=(2, 1, 40), start=(40, 80), inputs=((1.8, 3),), sensors=(0,))
def chemical_clock(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    a, b = x[0] / p[2], x[1] / p[2]
    return p[0] * (p[1] + a * a * b - (u[0] + 1) * a), p[0] * (u[0] * a - a * a * b)


@plant(
    dt=1e-3,
    constants=(1.2, 4e-3, 0.06, 4e-4, 4e-3),
    start=(0, 0, 0),
    inputs=((-10, 10), (-24, 24)),
    sensors=(0, 1),
    speed=2,
)
def synchronous_motor(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    turning = 3 * x[2]
    return (
        (u[0] - p[0] * x[0]) / p[1] + turning * x[1],
        (u[1] - p[0] * x[1] - turning * p[2]) / p[1] - turning * x[0],
        (4.5 * p[2] * x[1] - p[4] * x[2]) / p[3],
    )


@plant(dt=0.01, constants=(40, 0.4, 6), inputs=((-2, 2),), **ARM)
def pendulum(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], p[2] * u[0] - p[0] * f.sin(x[0]) - p[1] * x[1]


@plant(dt=0.1, constants=(4, 2, 0.3, 1.5), inputs=((-2, 2),), **ARM)
def duffing(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], p[3] * u[0] - (p[0] + p[1] * x[0] * x[0]) * x[0] - p[2] * x[1]


@plant(dt=0.1, constants=(1.5, 1, 0.8), inputs=((-1, 1),), **ARM | {"start": (0.1, 0)})
def van_der_pol(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], p[0] * (1 - x[0] * x[0]) * x[1] - p[1] * x[0] + p[2] * u[0]


@plant(dt=6e-5, constants=(12, 1e-2, 1e-6), start=(0, 0), inputs=((-5, 5),), sensors=(0,))
def rlc_circuit(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return (u[0] - p[0] * x[0] - x[1]) / p[1], x[0] / p[2]


@plant(dt=4, constants=(0.05, 0.04, 0.03), start=(0.5, 0.5), inputs=((0.2, 1.5),), sensors=(1,))
def drained_tanks(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return p[2] * u[0] - p[0] * f.sqrt(x[0]), p[0] * f.sqrt(x[0]) - p[1] * f.sqrt(x[1])


@plant(
    dt=0.04,
    constants=(2, 0.5, 0.7, 1.2, 0.15),
    inputs=((-6, 6),),
    motion="integrating",
    **ARM | {"start": (0, 0, 0, 0)},
)
def crane(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    s, c = f.sin(x[2]), f.cos(x[2])
    swing = p[1] * s * (p[2] * x[3] * x[3] + GRAVITY * c)
    push = (u[0] - p[3] * x[1] + swing) / (p[0] + p[1] * s * s)
    return x[1], push, x[3], -(push * c + GRAVITY * s) / p[2] - p[4] * x[3]


@plant(
    dt=0.1, constants=(1, 2.5, 30), start=(0.5, 320), inputs=((0.2, 1.5), (300, 340)), sensors=(1,)
)
def stirred_reactor(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    reacting = p[0] * f.exp(10 - 3200 / x[1]) * x[0]
    return u[0] * (1 - x[0]) - reacting, p[1] * (u[1] - x[1]) + p[2] * reacting


@plant(
    dt=0.01, constants=(4, 0.03, 2e-5, 1e-5), start=(0, 0), inputs=((-6, 6),), sensors=(0,), speed=1
)
def stiff_motor(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return (u[0] - p[0] * x[0] - p[1] * x[1]) / 4e-4, (p[1] * x[0] - p[3] * x[1]) / p[2]


@plant(dt=0.02, constants=(15, 0.8, 12, 1.5, 25), inputs=((-2, 2),), **ARM)
def servo(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    losses = p[1] * x[1] + p[3] * f.tanh(2 * x[1])
    return x[1], p[2] * u[0] - p[0] * f.sin(x[0]) - p[4] * x[0] - losses


@plant(
    dt=0.02, constants=(60, 1, 25, 10), start=(0, 0, 0), inputs=((-1, 1),), sensors=(2,), speed=1
)
def flexible_shaft(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1] - x[2], p[3] * u[0] - p[0] * x[0] - p[1] * x[1], p[2] * x[0] - 0.2 * x[2]


@plant(dt=0.01, constants=(1.5, 8), inputs=((-6, 6),), motion="integrating", **ARM)
def cart(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], p[0] * u[0] - p[1] * x[1]


@plant(
    dt=0.02,
    constants=(0.8, 0.3, 0.4, 12, 0.5),
    inputs=((0, 8), (0, 8)),
    motion="unstable",
    **ARM | {"start": (0, 0, 0, 0, 0, 0), "sensors": (0, 2, 4)},
)
def quadrotor(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    lift = (u[0] + u[1]) / p[0]
    across, up = -lift * f.sin(x[4]) - p[1] * x[1], lift * f.cos(x[4]) - GRAVITY - p[2] * x[3]
    return x[1], across, x[3], up, x[5], p[3] * (u[0] - u[1]) - p[4] * x[5]


@plant(
    dt=0.02,
    constants=(1, 0.3, 0.6, 0.8, 0.3),
    inputs=((-12, 12),),
    motion="unstable",
    **ARM | {"start": (0, 0, 0, 0), "sensors": (0, 2)},
)
def cartpole(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    s, c = f.sin(x[2]), f.cos(x[2])
    swing = p[1] * s * (p[2] * x[3] * x[3] - GRAVITY * c)
    push = (u[0] - p[3] * x[1] + swing) / (p[0] + p[1] * s * s)
    return x[1], push, x[3], (GRAVITY * s - push * c) / p[2] - p[4] * x[3]
