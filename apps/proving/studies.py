"""Studies of the estimator. Each takes a seed, and gives the figures of one run."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import flexplore
from proving.case import Array
from proving.plants import Plant
from proving.specimens import (
    DRIVE,
    LORENZ,
    PENDULUM,
    PROCESS,
    Equations,
    chain,
    random_steps,
    run,
)

Figures = dict[str, float]


def _numbers(estimates: list[flexplore.Estimate]) -> tuple[Array, Array]:
    """The values and the standard errors of the constants."""
    kept = [(e.value, e.standard_error) for e in estimates if e.name.startswith("p[")]
    values, errors = np.array(kept).T
    return values, errors


def _guess(plant: Plant, generator: np.random.Generator, factor: float = 1.4) -> Array:
    return np.multiply(plant.constants, factor ** generator.uniform(-1, 1, len(plant.constants)))


def _fit(module: torch.nn.Module, plant: Plant, readings: Array, inputs: Array, **more: Any) -> Any:
    states = len(plant.start)
    whole = readings.shape[1] == states and "states" not in more
    columns = {"state": readings} if whole else {"output": readings, "states": states}
    return flexplore.fit(module, dt=plant.dt, input=inputs, **{"progress": False} | columns | more)


def _explorer(module: torch.nn.Module, seed: int, **more: Any) -> flexplore.Explorer:
    sizes: dict[str, Any] = {"states": 2, "inputs": 1, "dt": PENDULUM.dt, "gamma": 1.0}
    return flexplore.Explorer(module, integrator="rk4", seed=seed, **sizes | more)


def agreement(seed: int) -> Figures:
    """A run with Gauss-Newton, and the fit of its log, with the whole state and with one sensor."""
    figures = {}
    for name, sensors in ("whole state", 2), ("one sensor", 1):
        generator = np.random.default_rng(seed)
        guess, readings = _guess(PENDULUM, generator), 0.02 * generator.normal(size=(1500, sensors))
        measured = {"measured": [0]} if sensors == 1 else {}
        with _explorer(Equations(PENDULUM, guess), seed, learner="gauss-newton", **measured) as rig:

            def choose(step: int, x: Array, seen: Array = readings, rig: Any = rig) -> Any:
                seen[step] += x[: seen.shape[1]]
                return rig.step(seen[step])

            inputs = run(PENDULUM, len(readings), choose)[1]
            online, online_errors = _numbers(rig.estimates())
        fitted = _fit(Equations(PENDULUM, guess), PENDULUM, readings, inputs, integrator="rk4")
        offline, errors = _numbers(fitted.estimates)
        figures[f"{name}: errors apart"] = np.abs((online - offline) / errors).max()
        figures[f"{name}: ratio of errors"] = np.exp(np.abs(np.log(online_errors / errors)).max())
    return figures


def long_run(seed: int, marks: tuple[int, ...] = (2000, 20_000, 100_000), **more: Any) -> Figures:
    """The worst constant's error in percent, as Gauss-Newton goes on with noisy whole states."""
    generator, figures = np.random.default_rng(seed), {}
    module = Equations(PENDULUM, _guess(PENDULUM, generator))
    with _explorer(module, seed, learner="gauss-newton", **more) as rig:

        def choose(step: int, x: Array) -> Any:
            if step + 1 in marks:
                values, errors = _numbers(rig.estimates())
                off = np.abs(values - PENDULUM.constants)
                figures[f"percent at {step + 1}"] = 100 * (off / PENDULUM.constants).max()
                figures[f"errors at {step + 1}"] = (off / errors).max()
            return rig.step(x + 0.02 * generator.normal(size=2))

        run(PENDULUM, marks[-1], choose)
    return figures


def _drive_response(p: Array | tuple[float, ...], w: Array) -> Array:
    shaft = p[2] / (1j * w) + p[3]
    load = 1j * w * p[1]
    return np.asarray(1 / (1j * w * p[0] + p[4] + shaft * load / (shaft + load)))


def drifting_load(seed: int) -> Figures:
    """A two-mass drive's frequency response, off in percent, beside a regression on 25 lags."""
    generator, rows, lags = np.random.default_rng(seed), 4000, 25
    torque = random_steps(generator, rows, 5, 1)
    load = np.cumsum(generator.normal(size=rows)) * 0.3 / np.sqrt(rows)
    speed = run(DRIVE, rows, lambda step, _: (torque[step], load[step]))[0][:, :1]
    speed += 0.01 * generator.normal(size=speed.shape)
    fitted = _fit(Equations(DRIVE, _guess(DRIVE, generator)), DRIVE, speed, torque)
    values, errors = _numbers(fitted.estimates)

    w = np.geomspace(3, 300, 100)
    past = np.arange(lags, rows)[:, None] - np.arange(1, lags + 1)
    weights = np.linalg.lstsq(np.c_[speed[past, 0], torque[past]], speed[lags:, 0], rcond=None)[0]
    delays = np.exp(-1j * DRIVE.dt * np.outer(w, np.arange(1, lags + 1)))
    regressed = (
        delays @ weights[lags:] / (1 - delays @ weights[:lags]) * np.exp(0.5j * DRIVE.dt * w)
    )
    truth = _drive_response(DRIVE.constants, w)
    return {
        "fit": 100 * np.sqrt(np.mean(np.abs(_drive_response(values, w) / truth - 1) ** 2)),
        "25 lags": 100 * np.sqrt(np.mean(np.abs(regressed / truth - 1) ** 2)),
        "errors off": (np.abs(values - DRIVE.constants) / errors).max(),
    }


def closed_loop(seed: int) -> Figures:
    """A first-order process with a gain of 1.5 and a drifting load, under a PI controller."""
    generator, rows = np.random.default_rng(seed), 2000
    wanted, load = random_steps(generator, rows, 200, 2), np.cumsum(generator.normal(0, 0.2, rows))
    readings, integral = generator.normal(0, 0.05, (rows, 1)), np.zeros(1)

    def choose(step: int, x: Array) -> Any:
        readings[step] += x
        integral[:] += 0.1 * (wanted[step] - readings[step])
        return wanted[step] - readings[step, 0] + integral[0], load[step]

    valve = run(PROCESS, rows, choose)[1][:, 0]
    values, errors = _numbers(
        _fit(Equations(PROCESS, (1, 8)), PROCESS, readings, valve, states=1).estimates
    )
    return {
        "gain": values[0],
        "its error": errors[0],
        "errors off": abs(values[0] - 1.5) / errors[0],
    }


class _GreyBox(Equations):
    def __init__(self, guess: Array) -> None:
        super().__init__(PENDULUM, guess)
        layers = torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
        self.residual = torch.nn.Sequential(*layers).double()

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        return super().forward(z) + torch.cat([0 * z[:, :1], self.residual(z)], 1)


def grey_box(seed: int) -> Figures:
    """A residual network that reads (x, u) can stand in for the pendulum's damping of 0.3."""
    generator = np.random.default_rng(seed)
    torch.manual_seed(seed)
    torque = random_steps(generator, 1500, 12, 2)
    states = run(PENDULUM, len(torque), lambda step, _: torque[step])[0]
    states += 0.01 * generator.normal(size=states.shape)
    fitted = _fit(_GreyBox(_guess(PENDULUM, generator)), PENDULUM, states, torque)
    values, errors = _numbers(fitted.estimates)
    return {
        "damping": values[1],
        "identified": float(np.isfinite(errors[1])),
        "errors off": (np.abs(values - PENDULUM.constants) / errors).max(),
    }


def far_start(seed: int) -> Figures:
    """Lorenz's constants from x alone, with guesses up to ten times off."""
    generator = np.random.default_rng(seed)
    start = np.array(LORENZ.start) + generator.normal(size=3)
    x = run(LORENZ, 1300, lambda *_: 0, start)[0][300:, :1]
    x += 0.2 * generator.normal(size=x.shape)
    try:
        fitted = _fit(Equations(LORENZ, _guess(LORENZ, generator, 10)), LORENZ, x, 0 * x)
    except flexplore.Failure:
        return {"found": 0, "silently wrong": 0}
    found = np.allclose(_numbers(fitted.estimates)[0], LORENZ.constants, rtol=0.05)
    return {"found": float(found), "silently wrong": float(not found and not fitted.warnings)}


def size(seed: int) -> Figures:
    """The seconds that a fit of 1,000 rows of a chain of masses takes, and its longest silence."""
    figures = {}
    for states in 10, 20, 40:
        generator, plant = np.random.default_rng(seed), chain(states)
        push = random_steps(generator, 1000, 12, 2)
        readings = run(plant, len(push), lambda step, _, push=push: push[step])[0]  # type: ignore[misc]
        readings += 0.01 * readings.std(0) * generator.normal(size=readings.shape)
        times = [time.perf_counter()]
        fitted = _fit(
            Equations(plant, _guess(plant, generator)),
            plant,
            readings,
            push,
            progress=lambda _, times=times: times.append(time.perf_counter()),
        )
        times.append(time.perf_counter())
        values, errors = _numbers(fitted.estimates)
        figures[f"{states} states: seconds"] = times[-1] - times[0]
    figures["longest silence"] = np.diff(times).max()
    figures["errors off"] = (np.abs(values - plant.constants) / errors).max()
    return figures


STUDIES: dict[str, Callable[[int], Figures]] = {
    study.__name__.replace("_", "-"): study
    for study in (agreement, long_run, drifting_load, closed_loop, grey_box, far_start, size)
}


def table_of(runs: list[Figures]) -> str:
    lines = ["| figure | mean | median | least | most |", "| --- | --- | --- | --- | --- |"]
    for name in runs[0]:
        values = [figures[name] for figures in runs]
        summary = np.mean(values), np.median(values), min(values), max(values)
        lines.append(f"| {name} | " + " | ".join(f"{value:.3g}" for value in summary) + " |")
    return "\n".join(lines)
