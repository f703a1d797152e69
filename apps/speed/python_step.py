#!/usr/bin/env python3
"""Prints the median microseconds of a step of the Python package, on a system of the paper.

python_step.py cartpole|quadrotor|arm
"""

import statistics
import sys
import time
from typing import Any

import numpy as np
import torch
from baseline_systems import SYSTEMS, System

import flexplore

STEPS = 5000


def explorer_for(system: System) -> flexplore.Explorer:
    states, inputs, rate = len(system.start), system.inputs, system.learning_rate
    return flexplore.Explorer(
        system, states=states, inputs=inputs, dt=system.dt, gamma=system.gamma, lr=rate
    )


def main(name: str) -> None:
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    system = SYSTEMS[name]()
    first, second = explorer_for(system), explorer_for(system)
    # A run repeats, so the timed one needs no plant in PyTorch, which would empty the caches.
    x, clip, readings = torch.tensor(system.start).double(), torch.tensor(system.clip), []
    jump: np.ndarray[Any, Any] | None = None
    for _ in range(STEPS):
        readings.append((np.array(x.tolist()), jump))
        u = first.step(readings[-1][0], before_jump=jump)
        after = x + system.dt * system.true_rate(x, torch.tensor(u.tolist()))
        x = after.clamp(-clip, clip)
        jump = None if torch.equal(x, after) else np.array(after.tolist())
    times = []
    for state, jump in readings:
        start = time.perf_counter_ns()
        second.step(state, before_jump=jump)
        times.append(time.perf_counter_ns() - start)
    print(statistics.median(times) / 1000)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in SYSTEMS:
        sys.exit(__doc__)
    main(sys.argv[1])
