#!/usr/bin/env python3
"""Learns Gymnasium's robots with two tanh layers of 64, in 2,000 steps.

    robots.py errors [--peer FILE]   the default, beside random inputs and offline training
    robots.py target                 the same with a target, on that target
    robots.py times                  a step, beside a forward and backward pass of LibTorch

A peer is a Python file whose explore(robot, seed, random) returns something with predict(points).
"""

import argparse
import functools
import itertools
import multiprocessing
import runpy
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import gymnasium
import numpy as np
import numpy.typing as npt
import torch

import flexplore
import flexplore.gym

Array = npt.NDArray[np.float64]
Samples = tuple[Array, Array]  # points (x, u), and the rates there
Row = dict[str, float]

ROBOTS = [
    "Reacher",
    "Swimmer",
    "Hopper",
    "HalfCheetah",
    "Walker2d",
    "Pusher",
    "Ant",
    "InvertedPendulum",
    "InvertedDoublePendulum",
]
STEPS = 2000
# The runs that score a model: the share of the inputs' range, and the steps that each is held.
SIGNALS = [(0.2, 5), (1.0, 1), (1.0, 5), (1.0, 20)]


def make(robot: str) -> Any:
    return gymnasium.make(f"{robot}-v5", disable_env_checker=True)


def network(env: Any, seed: int, width: int = 64, depth: int = 2) -> torch.nn.Module:
    torch.manual_seed(seed)
    states = env.observation_space.shape[0]
    sizes = [states + env.action_space.shape[0], *[width] * depth]
    hidden = [(torch.nn.Linear(*pair), torch.nn.Tanh()) for pair in itertools.pairwise(sizes)]
    return torch.nn.Sequential(*itertools.chain(*hidden), torch.nn.Linear(width, states))


@functools.cache
def play(robot: str, signal: tuple[float, int], seed: int) -> Samples:
    env, generator = make(robot), np.random.default_rng(seed)
    share, hold = signal
    box, x = env.action_space, env.reset(seed=seed)[0]
    inputs = share * generator.uniform(box.low, box.high, (1000 // hold, *box.shape))
    points, changes = [], []
    for u in inputs.repeat(hold, 0):
        after, _, terminated, truncated, _ = env.step(u)
        points.append(np.concatenate([x, u]))
        changes.append(after - x)
        x = env.reset()[0] if terminated or truncated else after
    return np.array(points), np.array(changes) / env.unwrapped.dt


def test_samples(robot: str) -> Samples:
    runs = [play(robot, signal, seed) for seed, signal in enumerate(SIGNALS, 90)]
    return np.concatenate([run[0] for run in runs]), np.concatenate([run[1] for run in runs])


def error(predict: Callable[[Array], Array], samples: Samples) -> float:
    """The mean, over the states that move, of the square error over the variance."""
    points, rates = samples
    moves = rates.var(0) > 1e-9
    return float(np.mean((predict(points) - rates)[:, moves] ** 2 / rates.var(0)[moves]))


def predictor(net: torch.nn.Module) -> Callable[[Array], Array]:
    return lambda points: np.array(net(torch.tensor(points).float()).tolist())


def explore(robot: str, seed: int, **options: Any) -> tuple[Callable[[Array], Array], Samples]:
    env = make(robot)
    net = network(env, seed)
    seen = flexplore.gym.explore(env, net, STEPS, seed=seed, progress=False, **options)
    rates = (seen.next_states - seen.states) / env.unwrapped.dt
    return predictor(net), (np.c_[seen.states, seen.inputs], rates)


def train_offline(net: torch.nn.Module, samples: Samples) -> Callable[[Array], Array]:
    """Adam on standardised data: 2,000 batches of 100, at a rate of 0.01 with cosine decay."""
    (centre, unit), (mean, size) = ((part.mean(0), part.std(0) + 1e-6) for part in samples)
    points = torch.tensor((samples[0] - centre) / unit).float()
    rates = torch.tensor((samples[1] - mean) / size).float()
    adam = torch.optim.Adam(net.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 2000)
    for rows in torch.randint(len(points), (2000, 100)):
        adam.zero_grad()
        (net(points[rows]) - rates[rows]).square().mean().backward()
        adam.step()
        schedule.step()
    return lambda z: mean + size * predictor(net)((z - centre) / unit)


def errors(peer: str | None, robot: str, seed: int) -> Row:
    default, seen = explore(robot, seed)
    models = {
        "default": default,
        "random": explore(robot, seed, policy="random")[0],
        "offline": train_offline(network(make(robot), seed), seen),
    }
    if peer:
        theirs = runpy.run_path(peer)["explore"]
        models["peer"] = theirs(f"{robot}-v5", seed, False).predict
        models["peer, random"] = theirs(f"{robot}-v5", seed, True).predict
    return {name: error(model, test_samples(robot)) for name, model in models.items()}


def target(robot: str, seed: int) -> Row:
    """The target is a run of gentle inputs, and the score is that on another such run."""
    wanted, scored = (play(robot, SIGNALS[0], run) for run in (89, 90))
    return {
        "target": error(explore(robot, seed, target=wanted[0])[0], scored),
        "default": error(explore(robot, seed)[0], scored),
        "random": error(explore(robot, seed, policy="random")[0], scored),
    }


def times(robot: str, width: int, depth: int) -> Row:
    env = make(robot)
    net, box, x = network(env, 0, width, depth), env.action_space, env.reset(seed=0)[0]
    sizes: dict[str, Any] = {"states": len(x), "inputs": box.shape[0], "dt": env.unwrapped.dt}
    batch = torch.randn(100, len(x) + box.shape[0])
    steps, passes = [], []
    with flexplore.Explorer(net, **sizes, input_min=box.low, input_max=box.high) as explorer:
        for _ in range(5):  # The two take turns, so that both meet the same load.
            for _ in range(STEPS // 5):
                start = time.perf_counter()
                u = explorer.step(x)
                steps.append(time.perf_counter() - start)
                x = env.step(u)[0]
            for _ in range(40):
                net.zero_grad()
                start = time.perf_counter()
                net(batch).square().mean().backward()
                passes.append(time.perf_counter() - start)
    mean = statistics.fmean(steps)
    return {
        "weights": sum(tensor.numel() for tensor in net.parameters()),
        "mean (ms)": 1e3 * mean,
        "median (ms)": 1e3 * statistics.median(steps),
        "99% (ms)": 1e3 * float(np.quantile(steps, 0.99)),
        "mean / pass": mean / statistics.median(passes),
    }


def with_ratios(row: Row) -> Row:
    """The first figure over each other, and over the better of the peer's two."""
    (first, own), *others = row.items()
    rivals = {name: value for name, value in others if not name.startswith("peer")}
    if "peer" in row:
        rivals["peer's best"] = min(row["peer"], row["peer, random"])
    return row | {f"{first} / {name}": own / value for name, value in rivals.items()}


def summary(rows: Iterable[Row], statistic: Callable[[list[float]], float]) -> Row:
    rows = list(rows)
    return {name: statistic([row[name] for row in rows]) for name in rows[0]}


def show(rows: Mapping[str, Row]) -> None:
    names = list(next(iter(rows.values())))
    print("|", " | ".join(["", *names]), "|\n|" + " --- |" * (1 + len(names)))
    for label, row in rows.items():
        cells = [f"{row[n]:,}" if isinstance(row[n], int) else f"{row[n]:.3g}" for n in names]
        print("|", " | ".join([label, *cells]), "|")


def prepare() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=["errors", "target", "times"])
    parser.add_argument("--robots", nargs="+", default=ROBOTS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--peer")
    given = parser.parse_args()
    prepare()
    if given.table == "times":
        cases = [(robot, 64, 2) for robot in given.robots]
        cases += [(given.robots[-1], width, depth) for width, depth in [(128, 2), (256, 4)]]
        return show(
            {f"{r}, {depth} x {width}": times(r, width, depth) for r, width, depth in cases}
        )

    trial = target if given.table == "target" else functools.partial(errors, given.peer)
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    with multiprocessing.Pool(initializer=prepare) as pool:
        rows = {
            robot: with_ratios(
                summary(
                    pool.starmap(trial, [(robot, seed) for seed in seeds], 1), statistics.median
                )
            )
            for robot in given.robots
        }
    show(rows | {"geometric mean": summary(rows.values(), statistics.geometric_mean)})


if __name__ == "__main__":
    main()
