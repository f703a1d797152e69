#!/usr/bin/env python3
"""Times a step against another implementation of FLEX, in turns, and prints the ratios.

    apps/speed/compare.py BASELINE [FLOOR]

`BASELINE SYSTEM` must print its median step in microseconds. FLOOR, if given, prints the time of
a cartpole step's bare arithmetic.
"""

import json
import statistics
import subprocess
import sys
from pathlib import Path

FLEXPLORE = str(Path(__file__).resolve().parents[2] / "build/bin/flexplore")
ROUNDS = 9
LOOKAHEAD = ["--policy", "lookahead", "--learner", "gauss-newton"]


def output(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def ours(system: str, *flags: str) -> dict[str, float]:
    times: dict[str, float] = json.loads(output(FLEXPLORE, "run", system, "--json", *flags))
    return times


def one_round(system: str, baseline: str, floor: str | None) -> dict[str, float]:
    theirs = float(output(baseline, system))
    flex = ours(system, "--steps", "5000")
    autograd = ours(system, "--engine", "autograd", "--steps", "400")
    lookahead = ours(system, *LOOKAHEAD)
    figures = {
        "baseline (us)": theirs,
        "step (us)": flex["step_us_median"],
        "baseline / step": theirs / flex["step_us_median"],
        "p99 / median": flex["step_us_p99"] / flex["step_us_median"],
        "baseline / autograd step": theirs / autograd["step_us_median"],
        "look-ahead with Gauss-Newton: mean / baseline": lookahead["step_us_mean"] / theirs,
        "look-ahead with Gauss-Newton: p99 / baseline": lookahead["step_us_p99"] / theirs,
    }
    if floor and system == "cartpole":
        figures["step / floor"] = flex["step_us_median"] / float(output(floor))
    return figures


def main(baseline: str, floor: str | None = None) -> None:
    for system in ("cartpole", "quadrotor", "arm"):
        rounds = [one_round(system, baseline, floor) for _ in range(ROUNDS)]
        for name in rounds[0]:
            print(f"{system}: {name}: {statistics.median(r[name] for r in rounds):.4g}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
