#!/usr/bin/env python3
"""Regenerates the marked tables of docs/benchmarks.md and the figure docs/figure.svg.

    apps/benchmarks.py                    every section
    apps/benchmarks.py chain star         only these
    apps/benchmarks.py --seeds 4 limits   a quick try

Finished trials are kept in out/benchmarks, so a second call with the same build is fast.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
Row = dict[str, Any]

MAIN_SYSTEMS = ["pendulum", "cartpole", "quadrotor", "arm"]
NETWORK_SYSTEMS = MAIN_SYSTEMS[1:]
POLICIES = [
    "flex",
    "lookahead",
    "random",
    "max-random",
    "held-random",
    "periodic",
    "uniform",
    "episodic",
    "prbs",
    "multisine",
    "chirp",
]
PLANNERS = ["lookahead", "episodic"]
CONTENDERS = ["flex", "lookahead", "random", "held-random", "prbs"]
LEARNERS = ["adam", "gauss-newton"]

# The median final error of 20 seeds of the authors' code, on the four main systems.
AUTHORS = {
    "flex": [0.0047, 86.3, 1.14, 12.2],
    "random": [0.0152, 126, 1.91, 42.5],
    "max-random": [0.0065, 83.6, 1.52, 23.3],
}
CHAIN_LINKS = [2, 5, 10, 20, 50]
PAPER_CHAIN = {
    "flex": ["10", "50", "100", "200", "500"],
    "random": ["20", "100", "200", "500", ">1000"],
}
STATE_BOUNDS = {
    "cartpole": "--state-min -1.8,-inf,-inf,-inf --state-max 1.8,inf,inf,inf",
    "pendulum": "--state-min -1,-inf --state-max 1,inf",
}


@dataclass
class Bench:
    """Runs `flexplore bench`, and remembers the commands for the page."""

    program: list[str]
    out: Path
    docs: Path
    seeds: int | None
    commands: list[str] = field(default_factory=list)

    def run(
        self, systems: list[str], policies: list[str], seeds: int, flags: str = ""
    ) -> list[Row]:
        words = ["bench", *systems, "--policies", ",".join(policies), *flags.split()]
        words += ["--seeds", str(self.seeds or seeds)]
        self.commands.append(shlex.join(["flexplore", *words]))
        print(self.commands[-1], file=sys.stderr)
        words += ["--json", "--out", str(self.out)]
        done = subprocess.run([*self.program, *words], stdout=subprocess.PIPE, check=True)
        rows: list[Row] = json.loads(done.stdout)["rows"]
        return rows


def find(rows: list[Row], **wanted: str) -> Row:
    return next(row for row in rows if wanted.items() <= row.items())


def number(value: float | None) -> str:
    if value is None:
        return "not finite"
    return f"{value:.0f}" if value >= 999.5 else f"{value:.3g}"


def spread(row: Row) -> str:
    return f"{number(row['error_q25'])} to {number(row['error_q75'])}"


def error_cell(row: Row, rows: list[Row]) -> str:
    """The median with the worst seed, in bold if it is the system's lowest median."""
    medians = [other["error_median"] for other in rows if other["system"] == row["system"]]
    best = min((median for median in medians if median is not None), default=None)
    mark = "**" if row["error_median"] == best else ""
    return f"{mark}{number(row['error_median'])}{mark} ({number(row['error_worst'])})"


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def zoo(bench: Bench) -> str:
    signals = ["random", "held-random", "prbs"]
    rows = bench.run(["zoo"], ["by-hand", "flex", *signals], 10)
    rows += bench.run(["zoo"], ["lookahead"], 10, "--learners gauss-newton")
    lines = []
    for system in dict.fromkeys(row["system"] for row in rows):
        errors = {row["policy"]: row["error_median"] for row in rows if row["system"] == system}
        best = min(signals, key=errors.__getitem__)
        hand, signal, flex, lookahead = (
            f"{errors[policy]:.2g}" for policy in ("by-hand", best, "flex", "lookahead")
        )
        lines.append([system, hand, f"{signal} ({best})", flex, lookahead])
    header = ["plant", "by hand", "best signal, Adam", "FLEX, Adam", "look-ahead, Gauss-Newton"]
    return table(header, lines)


def exploration(bench: Bench) -> str:
    rows = bench.run(MAIN_SYSTEMS, [p for p in POLICIES if p not in PLANNERS], 50)
    rows += bench.run(MAIN_SYSTEMS, PLANNERS, 20)
    ours = [
        [policy, *(error_cell(find(rows, system=s, policy=policy), rows) for s in MAIN_SYSTEMS)]
        for policy in POLICIES
    ]
    theirs = [[f"*authors' {name}*", *map(number, errors)] for name, errors in AUTHORS.items()]
    return table(["policy", *MAIN_SYSTEMS], ours + theirs)


def star(bench: Bench) -> str:
    rows = bench.run(["star"], ["flex", "episodic", "random", "held-random"], 20)
    forgetting = bench.run(["star"], ["flex"], 20, "--batch 100 --forgetting 0.9")
    rows.append({**forgetting[0], "policy": "flex, batch 100, forgetting 0.9"})
    return table(
        ["policy", "median error", "quartiles", "worst seed", "mean step (µs)"],
        (
            [
                row["policy"],
                number(row["error_median"]),
                spread(row),
                number(row["error_worst"]),
                number(row["step_us_mean"]),
            ]
            for row in rows
        ),
    )


def chain(bench: Bench) -> str:
    systems = [f"chain-{links}" for links in CHAIN_LINKS]
    policies = ["flex", "random", "held-random", "prbs"]
    rows = bench.run(systems, policies, 20)

    def samples(row: Row) -> str:
        median = row["samples_median"]
        return f">{row['steps']}" if median is None else f"{median:g}"

    lines = [[p, *(samples(find(rows, system=s, policy=p)) for s in systems)] for p in policies]
    lines += [[f"*paper's {policy}*", *counts] for policy, counts in PAPER_CHAIN.items()]
    costs = [number(find(rows, system=s, policy="flex")["step_us_mean"]) for s in systems]
    lines.append(["flex, mean step (µs)", *costs])
    return table(["policy", *(f"N = {links}" for links in CHAIN_LINKS)], lines)


def learners(bench: Bench) -> str:
    flags = "--learners gauss-newton"
    rows = bench.run(NETWORK_SYSTEMS, CONTENDERS, 20, flags)
    rows += bench.run(NETWORK_SYSTEMS, [p for p in POLICIES if p not in CONTENDERS], 10, flags)
    lines = [
        [policy, *(error_cell(find(rows, system=s, policy=policy), rows) for s in NETWORK_SYSTEMS)]
        for policy in POLICIES
    ]
    return table(["policy", *NETWORK_SYSTEMS], lines)


def limits(bench: Bench) -> str:
    lines = []
    for system, bounds in STATE_BOUNDS.items():
        names = ",".join(LEARNERS) if system in NETWORK_SYSTEMS else "least-squares,gauss-newton"
        policies = ["flex", "lookahead"]
        free = bench.run([system], policies, 20, f"--learners {names}")
        bounded = bench.run([system], policies, 20, f"--learners {names} {bounds}")
        for row, unbounded in zip(bounded, free, strict=True):
            outside = f"{row['outside_mean']:.2%} ({row['outside_worst']:.1%})"
            errors = [number(row["error_median"]), number(unbounded["error_median"])]
            reach = f"{row['reach_median']:.0%}"
            lines.append([system, row["policy"], row["learner"], outside, reach, *errors])
    return table(
        ["system", "policy", "learner", "steps outside", "reach", "error", "error without bounds"],
        lines,
    )


def figure(bench: Bench) -> str:
    """Tiles the error charts of the reports: a row for each learner, a column for each system."""
    width, height = 540, 362
    tiles = []
    for row, learner in enumerate(LEARNERS):
        policies = ["flex", "lookahead", "held-random", "random"]
        bench.run(NETWORK_SYSTEMS, policies, 20, f"--learners {learner}")
        page = (bench.out / "report.html").read_text(encoding="utf-8")
        charts = re.findall(r'<svg ([^>]*aria-label="Error on .*?</svg>)', page, re.DOTALL)
        for column, chart in enumerate(charts):
            place = f'x="{column * width}" y="{row * height}" width="{width}" height="{height}"'
            tiles.append(f"<svg {place} {chart}\n")
    box = f"0 0 {width * len(NETWORK_SYSTEMS)} {height * len(LEARNERS)}"
    (bench.docs / "figure.svg").write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}">\n'
        f'<rect width="100%" height="100%" fill="#fff"/>\n{"".join(tiles)}</svg>\n',
        encoding="utf-8",
    )
    return "![Model error against samples, for four policies and two learners](figure.svg)"


SECTIONS: dict[str, Callable[[Bench], str]] = {
    section.__name__: section
    for section in (zoo, exploration, star, chain, learners, limits, figure)
}


def regenerate(name: str, bench: Bench) -> None:
    page = bench.docs / "benchmarks.md"
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    if not all(marker in page.read_text(encoding="utf-8") for marker in (begin, end)):
        sys.exit(f"{page}: the markers {begin} and {end} are missing")
    content = SECTIONS[name](bench)
    commands = "\n".join(bench.commands)
    # Read only now, so that edits made during a long run are kept.
    text = page.read_text(encoding="utf-8")
    before, after = text[: text.index(begin)], text[text.index(end) :]
    page.write_text(f"{before}{begin}\n{content}\n\n```sh\n{commands}\n```\n{after}", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--seeds", type=int, help="in place of each section's own number")
    parser.add_argument(
        "--program",
        default=shlex.quote(str(ROOT / "build/bin/flexplore")),
        help='how to start flexplore, for example "mpirun -n 16 build/bin/flexplore"',
    )
    parser.add_argument("--out", type=Path, default=ROOT / "out/benchmarks", help="for the trials")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="holds benchmarks.md")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]}; choose {', '.join(SECTIONS)}")
    program = shlex.split(options.program)
    try:
        for name in options.sections or SECTIONS:
            regenerate(name, Bench(program, options.out, options.docs, options.seeds))
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"benchmarks.py: {error}")


if __name__ == "__main__":
    main()
