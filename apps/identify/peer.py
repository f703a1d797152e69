"""Fits one case with jax-sysid, and prints as JSON how its error falls with time.

identify.py runs this file. The clock starts after the imports, counts JAX's compilation, and stops
before anything is scored.
"""

import argparse
import contextlib
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cases import CASES, Case
from jax_sysid.models import Model
from jax_sysid.utils import standard_scale
from plants import Array, Plant
from scipy.optimize import least_squares

UNITS = 12
LINEAR_EVALUATIONS, MOST_EVALUATIONS = 300, 100_000
# Iterates are kept at times about this far apart.
TIME_RATIO = 1.04

Function = Callable[[Array, Array, list[Array]], Array]


@dataclass(frozen=True)
class Record:
    """A log. A row of u has the input at the start of a period and that at its end."""

    y: Array
    u: Array
    period: float


@dataclass(frozen=True)
class Iterate:
    cpu: float
    wall: float
    compiling: float
    weights: list[Array]
    start: Array


class OutOfTime(Exception):
    pass


def read(file: Path, case: Case, rows: slice = slice(None)) -> Record:
    table = np.genfromtxt(file, delimiter=",", names=True)[rows]
    u = table["u"]
    end = np.append(u[1:], u[-1]) if case.linear_hold else u
    period = float(np.median(np.diff(table["t"])))
    return Record(table[case.data.output][:, None], np.stack([u, end], 1), period)


class Problem:
    """A case in jax-sysid's terms: a discrete step, with states and weights of order one."""

    def __init__(self, case: Case, train: Record) -> None:
        self.case, self.train = case, train
        self.y, self.y_mean, self.y_gain = standard_scale(train.y)
        self.step, self.output = self._physical(case.plant) if case.plant else self._network()

    def _network(self) -> tuple[Function, Function]:
        mean, spread = self.train.u.mean(), self.train.u.std()
        rate = np.diff(self.y[:, 0]).std()

        def change(x: Array, u: Array, weights: list[Array]) -> Array:
            z = jnp.append(x, (u - mean) / spread)
            total = weights[0] @ z + weights[1]
            if len(weights) > 2:
                total += weights[4] @ jnp.tanh(weights[2] @ z + weights[3])
            return rate * total

        def step(x: Array, u: Array, weights: list[Array]) -> Array:
            if self.case.linear_hold:
                return x + (change(x, u[0], weights) + change(x, u[1], weights)) / 2
            return x + change(x, u[0], weights)

        return step, lambda x, u, params: x[:1]

    def _physical(self, plant: Plant) -> tuple[Function, Function]:
        start, size = np.array(list(plant.parameters.values())).T
        centre, spread = np.array(plant.states).T
        parts = 2 if self.case.integrator == "adaptive" else 1
        h = self.train.period / parts

        def named(weights: list[Array]) -> dict[str, Array]:
            return dict(zip(plant.parameters, start + size * weights[0], strict=True))

        def step(x: Array, u: Array, weights: list[Array]) -> Array:
            p = named(weights)

            def rate(x: Array, part: float) -> Array:
                now = u[0] + part / parts * (u[1] - u[0])
                return jnp.stack(plant.rate(jnp, p, list(centre + spread * x), now)) / spread

            if self.case.integrator == "euler":
                return x + h * rate(x, 0.5)
            for part in range(parts):
                a = rate(x, part)
                b = rate(x + h / 2 * a, part + 0.5)
                c = rate(x + h / 2 * b, part + 0.5)
                x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, part + 1))
            return x

        def output(x: Array, u: Array, params: list[Array]) -> Array:
            state = list(centre + spread * x)
            y = plant.observe(jnp, named(params), state, u[0]) if plant.observe else state[0]
            return (y - self.y_mean) * self.y_gain

        return step, output

    def simulate(self, weights: list[Array], start: Array, u: Array) -> tuple[Array, Array]:
        def advance(x: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            return self.step(x, row, weights), (self.output(x, row, weights)[0], x)

        outputs, states = jax.lax.scan(advance, start, u)[1]
        return outputs, states


class Search:
    """Adam and then L-BFGS-B. A network starts from a linear fit, and again while time is left."""

    def __init__(self, problem: Problem, budget: float, adam: int) -> None:
        self.problem, self.budget, self.adam = problem, budget, adam
        self.iterates: list[Iterate] = []
        self.compiling = 0.0
        self.cpu, self.wall = time.process_time(), time.perf_counter()
        jax.monitoring.register_event_duration_secs_listener(self._count_compiling)

    def _count_compiling(self, event: str, seconds: float, **_: Any) -> None:
        # Tracing nests, so its events cannot be summed.
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            self.compiling += seconds

    def _keep(self, values: list[Array], always: bool = False) -> None:
        cpu, wall = time.process_time() - self.cpu, time.perf_counter() - self.wall
        late = cpu > self.budget
        if always or late or not self.iterates or cpu > TIME_RATIO * self.iterates[-1].cpu:
            *weights, start = [np.array(value) for value in values]
            self.iterates.append(Iterate(cpu, wall, self.compiling, weights, start))
        if late:
            raise OutOfTime

    def _fit(self, weights: list[Array], start: Array, lbfgs: int) -> Iterate:
        problem, case = self.problem, self.problem.case
        model = Model(case.states, 1, 2, state_fcn=problem.step, output_fcn=problem.output)
        model.init(params=weights, x0=start)
        decay = 0.0 if case.plant else case.data.peer_decay
        model.loss(rho_x0=decay, rho_th=decay)
        model.optimization(adam_epochs=self.adam, lbfgs_epochs=lbfgs, iprint=-1, memory=50)
        # The progress bar's hook is the only place where the iterates can be seen.
        with mock.patch("jax_sysid._model.lbfgs_callback", return_value=(self._keep, None)):
            model.fit(problem.y, problem.train.u)
        self._keep([*model.params, model.x0], always=True)
        return self.iterates[-1]

    def _fit_network(self, seed: int) -> None:
        n = self.problem.case.states
        normal = np.random.default_rng(seed).standard_normal
        weights = [-0.5 * np.eye(n, n + 1) + 0.1 * normal((n, n + 1)), np.zeros(n)]
        linear = self._fit(weights, np.zeros(n), LINEAR_EVALUATIONS)
        units = [0.5 * normal((UNITS, n + 1)), 0.5 * normal(UNITS), 1e-3 * normal((n, UNITS))]
        self._fit(linear.weights + units, linear.start, MOST_EVALUATIONS)

    def run(self) -> None:
        case = self.problem.case
        with contextlib.suppress(OutOfTime), contextlib.redirect_stdout(sys.stderr):
            if case.plant:
                weights = [np.zeros(len(case.plant.parameters))]
                self._fit(weights, np.zeros(case.states), MOST_EVALUATIONS)
                return
            for seed in range(sys.maxsize):
                self._fit_network(seed)


class Scorer:
    """Free runs, each from the state that fits its first rows, as in `flexplore fit`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.simulate = jax.jit(problem.simulate)
        self.slopes = jax.jit(jax.jacfwd(lambda *given: problem.simulate(*given)[0], 1))

    def training(self, iterate: Iterate) -> tuple[float, Array]:
        y, states = self.simulate(iterate.weights, iterate.start, self.problem.train.u)
        return rms(y - self.problem.y[:, 0]), np.array(states)

    def test(self, weights: list[Array], usual: Array, record: Record) -> float:
        problem, settle = self.problem, self.problem.case.data.settle
        y = ((record.y - problem.y_mean) * problem.y_gain)[:, 0]
        centre, spread, head = usual.mean(0), usual.std(0) + 1e-12, record.u[:settle]

        def errors(x: Array, noise: float) -> Array:
            misfit = np.array(self.simulate(weights, x, head)[0]) - y[:settle]
            return np.append(np.nan_to_num(misfit, nan=1e6), noise * (x - centre) / spread)

        def slopes(x: Array, noise: float) -> Array:
            return np.vstack(
                [np.nan_to_num(self.slopes(weights, x, head)), np.diag(noise / spread)]
            )

        start, noise = centre, 1e-2
        for _ in range(3):
            start = least_squares(errors, start, slopes, args=(noise,), max_nfev=20).x
            noise = rms(errors(start, 0)[:settle])
        free = np.array(self.simulate(weights, start, record.u)[0])
        return rms((free - y)[settle:]) / float(problem.y_gain[0])


def rms(errors: Array) -> float:
    value = float(np.sqrt(np.mean(np.square(errors))))
    return value if np.isfinite(value) else float("inf")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("budget", type=float, help="seconds of CPU time")
    parser.add_argument("--adam", type=int, default=0)
    parser.add_argument("--held-out", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    case = CASES[options.case]
    folder = options.data / case.data.name
    train = read(folder / "train.csv", case)
    if options.held_out:
        cut = len(train.y) - len(train.y) // 5
        train = read(folder / "train.csv", case, slice(cut))
        tests = [read(folder / "train.csv", case, slice(cut, None))]
    else:
        tests = [read(folder / test.file, case) for test in case.data.tests]

    problem = Problem(case, train)
    search = Search(problem, options.budget, options.adam)
    search.run()
    spent = time.process_time() - search.cpu

    # An iterate counts if it fits the training rows better than all before it.
    scorer, best, course = Scorer(problem), float("inf"), []
    for iterate in search.iterates:
        error, states = scorer.training(iterate)
        if error < best:
            best = error
            errors = [scorer.test(iterate.weights, states, test) for test in tests]
            times = {"cpu": iterate.cpu, "wall": iterate.wall, "compiling": iterate.compiling}
            course.append({"errors": errors, **times})
    print(json.dumps({"spent": spent, "course": course}))


if __name__ == "__main__":
    main()
