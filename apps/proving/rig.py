"""A case in motion: the plant with its flaws, its drive, its sensors and its end stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from proving.case import STEPS, Array, Case
from proving.integration import bound_to, flow, rate_of, substeps_for, symbols

# Dry friction takes its full size within this share of the speed's spread.
CREEP = 0.02
# A state that is this many spreads from its centre has run away.
RUNAWAY = 1e3


@dataclass(frozen=True)
class Record:
    """A row for each step. It is shorter than planned if the plant ran away."""

    states: Array
    readings: Array
    sent: Array
    added: Array  # to the controller's input
    acting: Array  # the mean input that reached the drive in the period after the step
    stopped: Array  # 1 if the plant has just hit its end stop


# Takes the readings, the controller's input, and whether a limit switch has closed.
Chooser = Callable[[Array, Array | None, bool], Array]


class Rig:
    def __init__(self, case: Case) -> None:
        self.case = case
        plant, flaws = case.plant, case.flaws
        d, m = case.states, len(plant.inputs)
        self._low, self._high = case.low, case.high
        self.rest = case.controller.input if case.controller else np.clip(0, case.low, case.high)

        x, drive, u, p, load, duration = symbols(d, m, m, len(plant.constants), 1, 1)
        lag = flaws.get("drive's lag")
        rate = rate_of(plant, x, drive if lag else u, p)
        rate[case.loaded] += self.missing_term(x, load)
        stiffness = max(case.stiffness, 1 / lag if lag else 0)
        if friction := flaws.get("dry friction"):
            pace = case.drive[case.loaded] * plant.dt / case.spread[case.loaded]
            stiffness += friction * pace / CREEP
        whole = casadi.vertcat(x, drive)
        rate = casadi.vertcat(rate, (u - drive) / (lag * plant.dt) if lag else 0 * u)
        after = flow(rate, whole, [u, p, load], duration * plant.dt, substeps_for(stiffness))
        function = casadi.Function("flow", [whole, u, p, load, duration], [after])
        self._x, self._u, self._p = np.zeros(d + m), np.zeros(m), case.constants.copy()
        self._load, self._share = np.zeros(1), np.zeros(1)
        self._flow = bound_to(function, self._x, self._u, self._p, self._load, self._share)

    def missing_term(self, x: Any, load: Any) -> Any:
        case, k = self.case, self.case.loaded
        if not len(case.drive):  # It has not been surveyed yet.
            return 0
        term = load
        if friction := case.flaws.get("dry friction"):
            term -= friction * casadi.tanh(x[k] / (CREEP * case.spread[k]))
        if size := case.flaws.get("smooth term"):
            generator = case.generator("smooth term")
            weights = generator.normal(size=case.states) / case.spread / math.sqrt(case.states)
            phase = generator.uniform(0, 2 * math.pi)
            term += size * casadi.sin(casadi.dot(weights, x - case.centre) + phase)
        return case.drive[k] * term

    def _shaped(self, u: Array) -> Array:
        """What the drive makes of an input. Both flaws count from the input of rest."""
        flaws = self.case.flaws
        if zone := flaws.get("dead zone"):
            width = zone * self.case.added_range / 2
            u = u - np.clip(u - self.rest, -width, width)
        if share := flaws.get("saturation"):
            u = self.rest + np.clip(
                u - self.rest, share * (self._low - self.rest), share * (self._high - self.rest)
            )
        return u

    def _advance(self, shaped: list[Array], delay: float) -> Array:
        """Moves on by one period, and returns the mean input in it."""
        whole, early = int(delay), delay % 1
        mean = np.zeros(len(self._u))
        for lag, share in (whole + 1, early), (whole, 1 - early):
            if share > 0:
                self._u[:] = shaped[-1 - lag] if lag < len(shaped) else self.rest
                self._share[0] = share
                self._x[:] = self._flow()
                mean += share * self._u
        return mean

    def _hits_stop(self) -> bool:
        plant, (low, high) = self.case.plant, self.case.fenced
        k = plant.sensors[0]
        if not self.case.fence.endswith("end stop") or low <= self._x[k] <= high:
            return False
        self._x[k] = min(max(self._x[k], low), high)
        if plant.position == k and plant.speed is not None:
            self._x[plant.speed] = 0
        return True

    def _draw(self, stream: str) -> tuple["Sensors", Array, Array]:
        """The sensors, and each step's delay and load."""
        case, flaws, generator = self.case, self.case.flaws, self.case.generator(stream)
        sensors = Sensors(case, generator)
        delays = np.full(STEPS, flaws.get("fractional delay", 0.0))
        delays += flaws.get("jittering delay", 0) * generator.uniform(0.5, 1.5, STEPS)
        walk = generator.normal(size=STEPS).cumsum()
        loads = flaws.get("drifting load", 0) * walk / np.abs(walk).max()
        return sensors, delays, loads + case.gusts * generator.normal(size=STEPS)

    def retrace(self, record: Record, stream: str) -> tuple[Array, Array]:
        """What this rig reads at each state of another's record, and where it steps from there."""
        case, d = self.case, self.case.states
        sensors, delays, loads = self._draw(stream)
        self._x[d:] = self.rest
        readings, reached, shaped = [], [], []
        for t, (x, u) in enumerate(zip(record.states, record.sent, strict=True)):
            self._x[:d], self._load[0] = x, loads[t]
            self._p[:] = case.constants if t < STEPS // 2 else case.truth
            readings.append(sensors.read(t, x))
            shaped.append(self._shaped(u))
            self._advance(shaped, delays[t])
            reached.append(self._x[:d].copy())
        return np.array(readings), np.array(reached)

    def run(self, choose: Chooser, stream: str = "run", for_exam: bool = False) -> Record:
        """Starts anew. For an exam, the plant is as in the end, and nothing disturbs it."""
        case, d = self.case, self.case.states
        sensors, delays, loads = self._draw(stream)
        far = RUNAWAY * case.spread if len(case.spread) else np.full(d, 1e15)
        self._x[:] = *case.plant.start, *self.rest
        self._p[:] = case.truth if for_exam else case.constants
        rows, shaped, stopped = [], [], False
        start = self._x[:d].copy()
        for t in range(STEPS):
            x = self._x[:d].copy()
            if not (np.abs(x - start) < far).all():
                break
            if t == STEPS // 2:
                self._p[:] = case.truth
            reading = sensors.read(t, x)
            nominal = case.controller(x) if case.controller else None
            u = choose(reading, nominal, stopped and case.fence == "end stop")
            shaped.append(self._shaped(u))
            self._load[0] = 0 if for_exam else loads[t]
            acting = self._advance(shaped, delays[t])
            rows.append((x, reading, u, u if nominal is None else u - nominal, acting, stopped))
            stopped = self._hits_stop()
        return Record(*(np.array(column, float) for column in zip(*rows, strict=True)))


class Sensors:
    def __init__(self, case: Case, generator: np.random.Generator) -> None:
        self._case, self._measured = case, np.array(case.measured)
        self._spread = case.spread if len(case.spread) else np.ones(case.states)
        self._noise = case.noise * self._spread * generator.normal(size=(STEPS, case.states))
        self._noise[:, case.plant.sensors[0]] += (
            case.flaws.get("sensor's offset", 0) * self._spread[case.plant.sensors[0]]
        )
        self._filtered = self._last = np.array(case.plant.start, float)

    def read(self, t: int, x: Array) -> Array:
        plant, flaws = self._case.plant, self._case.flaws
        if lag := flaws.get("filtered reading"):
            x = self._filtered = self._filtered + (x - self._filtered) / (1 + lag)
        y = x + self._noise[t]
        if share := flaws.get("quantised reading"):
            y = np.round(y / (share * self._spread)) * share * self._spread
        if "differenced reading" in flaws:
            y[plant.speed] = (y[plant.position] - self._last[plant.position]) / plant.dt
        if t % int(flaws.get("repeated reading", 1)) == 0:
            self._last = y
        return self._last.take(self._measured)


class Steps:
    """Random levels, each held for some steps, within the rig's limits on the input."""

    def __init__(self, rig: Rig, stream: str, hold: int, binary: bool) -> None:
        case = rig.case
        shares = case.generator(stream).uniform(-1, 1, (STEPS // hold + 1, len(rig.rest)))
        shares = np.sign(shares) if binary else shares
        if case.controller:
            levels = shares * case.controller.gamma / math.sqrt(len(rig.rest))
        else:
            levels = (case.high + case.low + shares * (case.high - case.low)) / 2
        self._levels = iter(levels.repeat(hold, axis=0))
        self._low, self._high, self._rate, self._last = case.low, case.high, case.rate, rig.rest

    def __call__(self, _reading: Array, nominal: Array | None, _stopped: bool) -> Array:
        wanted = next(self._levels) + (0 if nominal is None else nominal)
        low = np.maximum(self._low, self._last - self._rate)
        high = np.minimum(self._high, self._last + self._rate)
        self._last = np.minimum(np.maximum(wanted, low), high)
        return self._last
