#!/usr/bin/env python3
"""Fits three public data sets with `flexplore fit`, and prints the errors and times as Markdown.

An error is the RMS of a free run over a test file, whose first rows set the state. A time is that
of the whole command, which also reads the logs and scores the first test. jax-sysid's clock
starts after its imports, so a second ratio leaves out the time that our program takes to load.
Needs PyTorch.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import model_file
from cases import CASES, Case

# Errors count as the same within this factor.
SAME = 1.02
# jax-sysid gets this many times our CPU time, and at least so many seconds.
PATIENCE, LEAST_BUDGET = 6, 30
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "JAX_PLATFORMS": "cpu",
}


@dataclass(frozen=True)
class Result:
    errors: list[float]
    cpu: float
    wall: float
    compiling: float = 0

    def reaches(self, other: "Result") -> bool:
        return all(a <= SAME * b for a, b in zip(self.errors, other.errors, strict=True))

    def times(self) -> str:
        compiling = f", {self.compiling:.1f} compiling" if self.compiling else ""
        return f"{self.cpu:.1f} ({self.wall:.1f}{compiling})"


def answer(*command: str | Path) -> Any:
    try:
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    except OSError as error:
        sys.exit(f"identify.py: {error}")
    if done.returncode != 0:
        sys.exit(f"identify.py: {' '.join(map(str, command))} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def loading_time(program: str) -> float:
    """The CPU time of a command that does nothing, which is that of loading LibTorch."""
    times = []
    for _ in range(3):
        before = children_cpu()
        subprocess.run([program, "--version"], capture_output=True, env=os.environ | ONE_THREAD)
        times.append(children_cpu() - before)
    return min(times)


def fit(name: str, options: argparse.Namespace, scratch: Path) -> Result:
    case = CASES[name]
    folder = options.data / case.data.name
    model, fitted = scratch / "model.pt", scratch / "fitted.pt"
    if case.plant:
        model_file.write(case.plant, model)
    command = [options.program, "fit", folder / "train.csv", "--json", "--time", "t"]
    command += ["--input", "u", "--output", case.data.output, "--states", str(case.states)]
    command += ["--settle", str(case.data.settle), *case.flags]
    command += ["--integrator", case.integrator] if case.integrator else []
    command += ["--input-hold", "linear"] if case.linear_hold else []
    tests = [["--test", folder / test.file] for test in case.data.tests]
    first, *others = [[]] if options.held_out else tests

    cpu, wall = children_cpu(), time.perf_counter()
    runs = [
        answer(*command, *first, "--model", model if case.plant else "network", "--save", fitted)
    ]
    cpu, wall = children_cpu() - cpu, time.perf_counter() - wall
    runs += [answer(*command, *test, "--model", fitted, "--iterations", "0") for test in others]
    for warning in runs[0]["warnings"]:
        print(f"{name}: {warning}", file=sys.stderr)
    errors = [run["simulation_rmse"][0] for run in runs]
    return Result([float("inf") if error is None else error for error in errors], cpu, wall)


def errors_of(case: Case, result: Result) -> str:
    errors = " / ".join(f"{case.data.scale * error:#.4g}" for error in result.errors)
    return f"{errors} {case.data.unit}"


def race(name: str, ours: Result, loading: float, options: argparse.Namespace) -> list[str]:
    """jax-sysid is credited with its first iterate that is good enough, though it runs on."""
    budget = max(LEAST_BUDGET, PATIENCE * ours.cpu)
    command = [options.jax_sysid, "-B", Path(__file__).with_name("peer.py"), options.data, name]
    command += [str(budget), "--adam", str(options.adam)]
    peer = answer(*command, *(["--held-out"] if options.held_out else []))
    course = [Result(**point) for point in peer["course"]]
    if not course:
        return ["diverges", f"{peer['spent']:.1f}", "never", "", ""]
    last = course[-1]
    to_ours = next((point for point in course if point.reaches(ours)), None)
    to_own = next(point for point in course if point.reaches(last))
    theirs = to_ours.cpu if to_ours else peer["spent"]
    ratio = f"{theirs / ours.cpu:.1f} ({theirs / max(ours.cpu - loading, 0.1):.1f})"
    if not to_ours:
        ratio = "it stops short" if peer["spent"] < budget else f"over {ratio}"
    return [
        errors_of(CASES[name], last),
        to_own.times(),
        to_ours.times() if to_ours else f"never in {peer['spent']:.0f}",
        "yes" if ours.reaches(last) else "never",
        ratio,
    ]


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the folders tanks, emps and silverbox")
    parser.add_argument("program", help="the flexplore program")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    parser.add_argument(
        "--jax-sysid",
        nargs="?",
        const=sys.executable,
        metavar="PYTHON",
        help="also fit with jax-sysid 1.1, in this Python if it is installed in another",
    )
    parser.add_argument(
        "--adam",
        type=int,
        default=0,
        metavar="STEPS",
        help="jax-sysid's steps of Adam before L-BFGS-B; on held-out rows it was faster with none",
    )
    parser.add_argument(
        "--held-out",
        action="store_true",
        help="score the last fifth of each training file, to choose settings without the tests",
    )
    options = parser.parse_args()
    # Given two cores, JAX hands each step of a simulation between them, and is many times slower.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    header = ["case", "linear, published", "best published", "error", "CPU s (wall)"]
    if options.jax_sysid:
        header += ["jax-sysid: error", "CPU s (wall) to that", "CPU s (wall) to ours"]
        header += ["we reach its error", "its CPU time to our error / ours (without loading)"]
    print_row(header)
    print_row(["---"] * len(header))
    loading = 0.0
    for name in options.cases:
        case = CASES[name]
        with tempfile.TemporaryDirectory() as scratch:
            ours = fit(name, options, Path(scratch))
        tests = () if options.held_out else case.data.tests
        row = [name, " / ".join(f"{test.linear:g}" for test in tests)]
        row += [" / ".join(f"{test.best:g}" for test in tests), errors_of(case, ours), ours.times()]
        if options.jax_sysid:
            loading = loading or loading_time(options.program)
            row += race(name, ours, loading, options)
        print_row(row)
    if loading:
        print(f"\nLoading takes {loading:.1f} s of each of our times.")


if __name__ == "__main__":
    main()
