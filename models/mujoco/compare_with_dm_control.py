"""Holds dm-pendulum and dm-cartpole against the DeepMind Control Suite's own bodies.

    pip install dm_control
    python models/mujoco/compare_with_dm_control.py build/bin/flexplore

It replays the inputs of noise-free attempts from `flexplore swingup` in dm_control: a swing-up with
the true model, and wild attempts by untrained methods. "reach" is how far the first joint moves;
the cart's end stops are at 1.8. An upright pole amplifies rounding without limit, so each replay
lasts two seconds at most. The exit status is 1 if a state differs.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
WINDOW = 2.0  # seconds
TOLERANCE = 1e-6


def attempts(program: Path, domain: str) -> dict[str, Array]:
    """For each policy, rows of the time, each joint's position and velocity, and the input."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--policies", "true-model,sac,rhc,max", "--samples", "1", "--seeds", "1"]
        command = [str(program), "swingup", f"dm-{domain}", *flags, "--out", folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with Path(folder, "trajectories.csv").open(encoding="utf-8") as file:
            rows = [row[:-1] for row in csv.reader(file)][1:]  # the last column is the version
    policies = dict.fromkeys(row[0] for row in rows)
    return {
        policy: np.array([row[2:] for row in rows if row[0] == policy], dtype=np.float64)
        for policy in policies
    }


def largest_gap(physics: Any, rows: Array, steps: int) -> float:
    """The largest difference in any state, when every `steps` steps the replay starts again."""
    substeps = round((rows[1, 0] - rows[0, 0]) / physics.timestep())
    states, inputs = rows[:, 1:-1], rows[:, -1:]
    gap = 0.0
    for t in range(len(rows) - 1):
        if t % steps == 0:
            with physics.reset_context():
                physics.data.qpos[:] = states[t, 0::2]
                physics.data.qvel[:] = states[t, 1::2]
        physics.set_control(inputs[t])
        physics.step(substeps)
        theirs = np.column_stack([physics.data.qpos, physics.data.qvel]).ravel()
        gap = max(gap, float(np.abs(theirs - states[t + 1]).max()))
    return gap


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("program", type=Path, help="the flexplore command")
    program = parser.parse_args().program
    os.environ.setdefault("MUJOCO_GL", "disable")  # read at import; nothing is rendered
    from dm_control import suite

    worst = 0.0
    print(f"{'plant':12} {'policy':11} {'reach':>6} {'one step':>9} {f'{WINDOW:g} s':>9}")
    for domain in ("pendulum", "cartpole"):
        physics = suite.load(domain, "swingup").physics
        for policy, rows in attempts(program, domain).items():
            window = round(WINDOW / (rows[1, 0] - rows[0, 0]))
            one, many = (largest_gap(physics, rows, steps) for steps in (1, window))
            reach = np.abs(rows[:, 1] - rows[0, 1]).max()  # of the first joint
            print(f"dm-{domain:9} {policy:11} {reach:6.2f} {one:9.1e} {many:9.1e}")
            worst = max(worst, one, many)
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
