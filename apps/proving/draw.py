"""The generator of cases. All of a case follows from its seed, and none of it from flexplore."""

import dataclasses
import functools
from typing import Any

import casadi
import numpy as np
import scipy.linalg

from proving.case import STEPS, Array, Case, Controller
from proving.integration import at_rows, rate_of, symbols
from proving.plants import PLANTS, Plant
from proving.rig import Record, Rig, Steps

# The range of each flaw's size.
FLAWS = {
    "dry friction": (0.03, 0.1),  # of the rate's spread
    "drive's lag": (0.4, 2),  # steps
    "fractional delay": (0.3, 2.7),  # steps
    "jittering delay": (0.5, 2),  # steps, each time from half to one and a half of this
    "dead zone": (0.05, 0.15),  # of half the input's range
    "saturation": (0.7, 0.9),  # of the way from rest to each bound
    "drifting load": (0.05, 0.15),  # of the rate's spread: the peak of a random walk
    "sensor's offset": (0.05, 0.2),  # of the state's spread
    "filtered reading": (0.5, 2),  # steps
    "differenced reading": (1, 1),  # a speed is the difference of two positions
    "repeated reading": (2, 5),  # steps, rounded down
    "quantised reading": (0.03, 0.15),  # of the state's spread
    "change": (0.15, 0.4),  # of one constant, in the middle of the run
    "smooth term": (0.03, 0.1),  # of the rate's spread
}
MODELS = {"physics": 0.55, "network": 0.15, "grey box": 0.15, "built-in": 0.15}
JOBS = {"default": 0.5, "look-ahead": 0.25, "fit": 0.25}
FENCES = {"none": 0.45, "bounds": 0.3, "end stop": 0.18, "silent end stop": 0.07}
# A flaw can make a loop fall, and a reactor ignite. No engineer would explore those.
MOST_STIFFNESS = 250
MOST_SPREADS = 8
# Beyond this, one run of look-ahead with adaptive steps can take as long as all other cases.
MOST_PLANNED_STIFFNESS = 20


def _pick(generator: np.random.Generator, shares: dict[str, float]) -> str:
    return str(generator.choice(list(shares), p=list(shares.values())))


@functools.cache
def _expansion(plant: Plant) -> Any:
    """The rate, beside its slopes in x and in u."""
    x, u, p = symbols(len(plant.start), len(plant.inputs), len(plant.constants))
    rate = rate_of(plant, x, u, p)
    columns = casadi.horzcat(rate, casadi.jacobian(rate, casadi.vertcat(x, u)))
    return casadi.Function("expansion", [x, u, p], [casadi.densify(columns)])


def _stiffness(case: Case, x: Array, u: Array) -> float:
    slopes = at_rows(_expansion(case.plant), x, u, case.constants)[:, :, 1 : 1 + case.states]
    return float(np.abs(np.linalg.eigvals(slopes)).max()) * case.plant.dt


def _regulator(case: Case, x: Array, sizes: Array, gamma: float) -> Controller:
    """LQR about x, and about the input that comes nearest to holding the plant there."""
    d, u = case.states, (case.low + case.high) / 2
    expansion = at_rows(_expansion(case.plant), x[None], u[None], case.constants)[0]
    rate, a, b = expansion[:, 0] / sizes, expansion[:, 1 : 1 + d], expansion[:, 1 + d :]
    halves = (case.high - case.low) / 2
    a, b = a * sizes / sizes[:, None], b * halves / sizes[:, None]
    if case.plant.motion == "unstable":
        u = u - halves * np.linalg.lstsq(b, rate, rcond=None)[0]
    both = scipy.linalg.expm(
        case.plant.dt * np.vstack([np.c_[a, b], np.zeros((len(u), d + len(u)))])
    )
    a, b, price = both[:d, :d], both[:d, d:], 16 * np.eye(len(u))
    cost = scipy.linalg.solve_discrete_are(a, b, np.eye(d), price)
    gain = np.linalg.solve(price + b.T @ cost @ b, b.T @ cost @ a)
    return Controller(x, u, halves[:, None] * gain / sizes, gamma * float(halves.min()))


def _shake(case: Case) -> Record:
    rig = Rig(case)
    return rig.run(Steps(rig, "survey", 20, binary=True))


def _survey(case: Case) -> Record | None:
    """Notes how far and how fast the plant moves under a binary signal."""
    start = np.array([case.plant.start], float)
    case.stiffness = 4 + _stiffness(case, start, case.high[None])
    record = _shake(case)
    if len(record.states) < STEPS:
        return None
    case.stiffness = _stiffness(case, record.states, record.acting)
    case.centre, case.spread = record.states.mean(0), record.states.std(0)
    case.drive = np.diff(record.states, axis=0).std(0) / case.plant.dt
    return record if case.stiffness < MOST_STIFFNESS else None


def _draw_flaws(case: Case, generator: np.random.Generator, count: int) -> dict[str, float]:
    kinds = list(FLAWS)
    if case.plant.speed is None:
        kinds.remove("dry friction")
    if case.plant.position is None or case.few_sensors:
        kinds.remove("differenced reading")
    chosen = generator.choice(kinds, count, replace=False)
    return {str(kind): generator.uniform(*FLAWS[kind]) for kind in chosen}


def _place_fence(case: Case, record: Record) -> None:
    """It cuts a tenth off each end of the survey, but leaves room around the start."""
    k = case.plant.sensors[0]
    low, high = np.quantile(record.states[:, k], [0.1, 0.9])
    room = (high - low) / 4
    case.fenced = min(low, case.plant.start[k] - room), max(high, case.plant.start[k] + room)


def _can_leave_stops(case: Case) -> bool:
    """A stop on which the load outweighs the drive would end any experiment."""
    plant = case.plant
    if not case.fence.endswith("end stop") or plant.position is None or case.states > 2:
        return True
    x = np.array([[level, 0] for level in case.fenced for _ in range(2)])
    u = np.array([case.low, case.high] * 2)
    if case.controller:
        added = case.controller.gamma * np.array([[-1], [1]] * 2)
        u = np.clip([case.controller(state) for state in x] + added, case.low, case.high)
    push = at_rows(_expansion(plant), x, u, case.constants)[:, 1, 0]
    return bool(push[:2].max() > 0 > push[2:].min())


def _attempt(sketch: Case, generator: np.random.Generator, flaws: int, loop: bool) -> Case | None:
    plant, count = sketch.plant, len(sketch.plant.constants)
    constants = np.array(plant.constants) * 2 ** generator.uniform(-1, 1, count)
    case = Case(sketch.seed, plant, constants, constants * generator.uniform(0.6, 1.4, count))
    if plant.motion == "unstable":
        case.controller = _regulator(case, np.zeros(case.states), np.full(case.states, 0.5), 0.1)
    elif loop:
        if _survey(case) is None:
            return None
        case.controller = _regulator(case, case.centre, case.spread, 0.5)
    record = _survey(case)
    if record is None:
        return None
    chosen = ("model", "job", "few_sensors", "noise", "gusts", "ramp")
    case = dataclasses.replace(case, **{name: getattr(sketch, name) for name in chosen})
    if case.job == "look-ahead" and case.stiffness > MOST_PLANNED_STIFFNESS:
        case.job = "default"
    case.flaws = _draw_flaws(case, generator, flaws)
    flawed = _shake(case).states
    reach = MOST_SPREADS * case.spread + np.abs(record.states - case.centre).max(0)
    if len(flawed) < STEPS or (np.abs(flawed - case.centre) > reach).any():
        return None
    case.fence = sketch.fence
    if case.fence != "none":
        _place_fence(case, record)
    return case if _can_leave_stops(case) else None


def draw(seed: int, is_bounded: bool = False) -> Case:
    """A case that `is_bounded` is explored under state bounds, whatever its seed says."""
    generator = np.random.default_rng(seed)
    plant = PLANTS[seed % len(PLANTS)]
    sketch = Case(seed, plant, np.zeros(0), np.zeros(0))
    sketch.model, sketch.job = _pick(generator, MODELS), _pick(generator, JOBS)
    # A plain network says nothing of what its hidden states would be.
    sketch.few_sensors = generator.random() < 0.55 and sketch.model != "network"
    sketch.noise = float(generator.choice([0.002, 0.02]))
    sketch.gusts = 0.1 if sketch.generator("gusts").random() < 0.25 else 0
    if generator.random() < 0.45:
        sketch.ramp = int(generator.integers(3, 21))
    sketch.fence = _pick(generator, FENCES)
    if is_bounded:
        sketch.fence, sketch.job = "bounds", sketch.job.replace("fit", "default")
    hits = sketch.fence.endswith("end stop")
    if (hits and plant.motion == "unstable") or (sketch.job == "fit" and not hits):
        sketch.fence = "none"
    flaws, loop = int(generator.choice(3, p=[0.4, 0.4, 0.2])), generator.random() < 0.15
    for _ in range(100):
        if case := _attempt(sketch, generator, flaws, loop):
            return case
    raise RuntimeError(f"seed {seed}: no draw of the {plant.name} can be explored")
