#!/usr/bin/env python3
"""Times a step against FLEX in plain PyTorch, another build, or the same from Python.

The two take turns, so that both meet the same load. Each figure is the median over the rounds.
"""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SYSTEMS = ["cartpole", "quadrotor", "arm"]
LOOKAHEAD = ["--policy", "lookahead", "--learner", "gauss-newton"]


def output(*command: str | Path) -> str:
    try:
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"compare.py: {error}")


def run(program: Path, system: str, *flags: str) -> dict[str, float]:
    times: dict[str, float] = json.loads(output(program, "run", system, "--json", *flags))
    return times


def step(program: Path, system: str, *flags: str) -> float:
    return run(program, system, "--steps", "5000", *flags)["step_us_median"]


def against_pytorch(program: Path, system: str) -> dict[str, float]:
    venv = ROOT / ".venv/bin/python"
    python = venv if venv.exists() else sys.executable
    theirs = float(output(python, "-B", ROOT / "apps/speed/baseline.py", system))
    flex = run(program, system, "--steps", "5000")
    rk4 = step(program, system, "--integrator", "rk4")
    autograd = run(program, system, "--engine", "autograd", "--steps", "400")
    lookahead = run(program, system, *LOOKAHEAD)
    return {
        "baseline (us)": theirs,
        "step (us)": flex["step_us_median"],
        "baseline / step": theirs / flex["step_us_median"],
        "p99 / median": flex["step_us_p99"] / flex["step_us_median"],
        "rk4 step / step": rk4 / flex["step_us_median"],
        "baseline / autograd step": theirs / autograd["step_us_median"],
        "look-ahead with Gauss-Newton: mean / baseline": lookahead["step_us_mean"] / theirs,
        "look-ahead with Gauss-Newton: p99 / baseline": lookahead["step_us_p99"] / theirs,
    }


def against_build(program: Path, system: str, other: Path) -> dict[str, float]:
    # In this order, a steady drift of the machine's speed cancels.
    times = [step(build, system) for build in (other, program, program, other)]
    ours, theirs = (times[1] + times[2]) / 2, (times[0] + times[3]) / 2
    return {
        "the other build's step (us)": theirs,
        "step (us)": ours,
        "step / the other build's": ours / theirs,
        "rk4 step / step": step(program, system, "--integrator", "rk4") / ours,
    }


def from_python(program: Path, system: str, python: Path) -> dict[str, float]:
    before = step(program, system)
    theirs = float(output(python, "-B", ROOT / "apps/speed/python_step.py", system))
    ours = (before + step(program, system)) / 2
    return {"step (us)": ours, "more from Python (us)": theirs - ours, "ratio": theirs / ours}


def measure(options: argparse.Namespace, system: str) -> dict[str, float]:
    if options.against:
        return against_build(options.program, system, options.against)
    if options.python:
        return from_python(options.program, system, options.python)
    return against_pytorch(options.program, system)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="FLEXPLORE", help="in place of PyTorch")
    parser.add_argument("--python", type=Path, help="time the package that this Python has")
    parser.add_argument("--program", type=Path, default=ROOT / "build/bin/flexplore")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error(f"--rounds is {options.rounds}; it must be at least 1")
    for system in options.systems:
        rounds = [measure(options, system) for _ in range(options.rounds)]
        for name in rounds[0]:
            print(f"{system}: {name}: {statistics.median(r[name] for r in rounds):.4g}", flush=True)


if __name__ == "__main__":
    main()
