#!/usr/bin/env python3
"""Fits linear plants with the built-in model and with SIPPY, and prints a table as Markdown.

An error is the RMS of a free run over a noise-free test in open loop, as a share of the outputs'
spread. The first 50 rows set the state. Every method is told the order, and `auto` is not.
"""

import argparse
import json
import logging
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import linear_plants
import numpy as np
from linear_plants import Array, Logs, Random

import flexplore

SETTLE = 50
PLANTS: dict[str, Callable[[Random], Logs]] = {
    "stirred tank": linear_plants.stirred_tank,
    "ARMAX": linear_plants.armax,
    "three masses": linear_plants.three_masses,
    "three masses, closed loop": partial(linear_plants.three_masses, closed=True),
    "random": partial(linear_plants.random_plant, closed=False),
    "random, closed loop": partial(linear_plants.random_plant, closed=True),
}


def relative(errors: Array, logs: Logs) -> float:
    shares = errors / logs.test_outputs[SETTLE:].std(0)
    return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).mean())


def fit(logs: Logs, states: int | Literal["auto"], linear: bool = False) -> tuple[float, int]:
    module = flexplore.Network(states, logs.inputs.shape[1], linear)
    test = {"output": logs.test_outputs, "input": logs.test_inputs}
    log: dict[str, Any] = {"output": logs.readings, "input": logs.inputs}
    result = flexplore.fit(module, dt=1, **log, test=test, settle=SETTLE, progress=False)
    return relative(result.simulation_rmse, logs), result.states


def shows_order(logs: Logs, error: float) -> bool:
    """Whether a linear model with one state less has twice this error, or is not possible."""
    return logs.states <= logs.readings.shape[1] or fit(logs, logs.states - 1, True)[0] > 2 * error


def peer_errors(peer: "subprocess.Popen[str]", logs: Logs) -> dict[str, float]:
    """SIPPY gets the log less its means."""
    assert peer.stdin is not None and peer.stdout is not None
    centres = logs.inputs.mean(0), logs.readings.mean(0)
    log = {"inputs": (logs.inputs - centres[0]).tolist(), "states": logs.states}
    print(json.dumps(log | {"readings": (logs.readings - centres[1]).tolist()}), file=peer.stdin)
    peer.stdin.flush()
    errors = {}
    for method, parts in json.loads(peer.stdout.readline()).items():
        a, b, c = map(np.array, parts)
        # The first column is the forced response, and the others that to each first state.
        x, outputs = np.c_[np.zeros(len(a)), np.eye(len(a))], []
        with np.errstate(all="ignore"):
            for u in logs.test_inputs - centres[0]:
                outputs.append(c @ x)
                x = a @ x
                x[:, 0] += b @ u
            left, free = (
                logs.test_outputs - centres[1] - np.array(outputs)[..., 0],
                np.array(outputs)[..., 1:],
            )
            first = np.linalg.lstsq(free[:SETTLE].reshape(-1, len(a)), left[:SETTLE].ravel(), 1e-6)[
                0
            ]
            errors[method] = relative(
                np.sqrt(np.mean((left - free @ first)[SETTLE:] ** 2, 0)), logs
            )
    return errors


def row_of(name: str, seeds: range, peer: "subprocess.Popen[str] | None") -> list[str]:
    ours, theirs, orders, shown, seconds = defaultdict(list), defaultdict(list), [], [], []
    for seed in seeds:
        logs = PLANTS[name](np.random.default_rng(seed))
        start = time.perf_counter()
        ours["network"].append(fit(logs, logs.states)[0])
        seconds.append(time.perf_counter() - start)
        ours["linear"].append(fit(logs, logs.states, linear=True)[0])
        error, states = fit(logs, "auto")
        ours["auto"].append(error)
        orders.append(states == logs.states)
        if shows_order(logs, ours["linear"][-1]):
            shown.append(orders[-1])
        for method, error in peer_errors(peer, logs).items() if peer else ():
            theirs[method].append(error)
    cells = [f"{np.median(errors):.3g}" for errors in ours.values()]
    cells += [
        f"{np.mean(orders):.0%}",
        f"{sum(shown)} of {len(shown)}",
        f"{np.median(seconds):.2f}",
    ]
    if theirs:
        best = min(theirs, key=lambda method: float(np.median(theirs[method])))
        wins = np.mean(np.array(ours["network"]) <= theirs[best])
        cells += [f"{np.median(theirs[best]):.3g} ({best})", f"{wins:.0%}"]
    return [name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sippy",
        nargs="?",
        const=sys.executable,
        metavar="PYTHON",
        help="also fit with SIPPY, in this Python if it is installed in another",
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--seeds", type=int, default=10, help="four times as many for random plants"
    )
    given = parser.parse_args()
    logging.getLogger("flexplore").setLevel(logging.ERROR)
    header = [
        "plant",
        "network",
        "linear",
        "auto",
        "auto finds the order",
        "where the log shows it",
        "seconds",
    ]
    peer = None
    if given.sippy:
        header += ["SIPPY's best method", "seeds on which the network beats it"]
        command = [given.sippy, Path(__file__).with_name("sippy_peer.py")]
        peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for name in PLANTS:
        seeds = range(
            given.first_seed, given.first_seed + given.seeds * (4 if "random" in name else 1)
        )
        print(f"| {' | '.join(row_of(name, seeds, peer))} |", flush=True)
    if peer:
        peer.communicate()


if __name__ == "__main__":
    main()
