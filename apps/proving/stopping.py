"""Whether `until` stops a run when its constants are as near as asked, and not much later."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import flexplore
from proving import jobs, precision
from proving.case import STEPS, Array, Case
from proving.draw import draw
from proving.flaws import share_of
from proving.models import model_for
from proving.rig import Record, Rig

# A case asks for the share that a rehearsal allows after one of these numbers of steps.
REHEARSED = (50, 150, 400)
WIDEST = 0.2  # Nobody would ask for less.


@dataclass
class Verdict:
    seed: int
    flawless: bool
    until: float
    due: int | None  # the steps until Cramér and Rao's interval is that tight
    done: int | None
    within: list[bool]  # each constant, when the run said done
    out_of_reach: str


def _share_after(case: Case, record: Record, slopes: Array, steps: int) -> float:
    return float(1.96 * precision.bounds_after(case, record, slopes[:steps]).max())


def _due(case: Case, record: Record, until: float) -> int | None:
    slopes, low, high = precision.slopes_along(case, record), 0, len(record.states)
    if not _share_after(case, record, slopes, high) <= until:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        is_tight = _share_after(case, record, slopes, middle) <= until
        low, high = (low, middle) if is_tight else (middle, high)
    return high


@np.errstate(all="ignore")
def run(seed: int) -> Verdict | None:
    case = draw(seed)
    if case.job != "look-ahead" or case.model != "physics":
        return None
    rig, module = Rig(case), model_for(case)
    rehearsal = jobs.explore(rig, False).record
    steps = REHEARSED[seed % len(REHEARSED)]
    until = min(
        _share_after(case, rehearsal, precision.slopes_along(case, rehearsal), steps), WIDEST
    )
    verdict = Verdict(seed, case.is_flawless, until, None, None, [], "")
    sizes: dict[str, Any] = {"states": case.states, "inputs": len(case.low), "dt": case.plant.dt}
    with flexplore.Explorer(module, **sizes | jobs.options_for(case), until=until) as explorer:

        def choose(reading: Array, nominal: Array | None, stopped: bool) -> Array:
            applied = None if explorer.status().steps else rig.rest
            u = explorer.step(reading, nominal=nominal, reset=stopped, applied=applied)
            if (status := explorer.status()).done and verdict.done is None:
                explorer.sync()
                truth = case.truth if status.steps > STEPS // 2 else case.constants
                off = np.abs(module.get_parameter("p").detach().numpy() / truth - 1)
                verdict.done, verdict.within = status.steps, (off <= until).tolist()
            return u

        verdict.due = _due(case, rig.run(choose), until)
        verdict.out_of_reach = explorer.status().out_of_reach
    return verdict


def table_of(verdicts: Sequence[Verdict]) -> str:
    """In Markdown. A run that never says done counts as twice as long as it is."""
    lines = ["| | flawless | flawed |", "| --- | --- | --- |"]
    groups = [[v for v in verdicts if v.flawless is sound and v.due] for sound in (True, False)]

    def lateness(some: Sequence[Verdict]) -> list[float]:
        return [(v.done or 2 * STEPS) / v.due for v in some if v.due]

    for name, figures in {
        "said done": [share_of([v.done is not None for v in some]) for some in groups],
        "constants within the share": [
            share_of([within for v in some for within in v.within]) for some in groups
        ],
        "runs with all constants within it": [
            share_of([all(v.within) for v in some if v.done]) for some in groups
        ],
        "steps over those of the bound: median, geometric mean": [
            f"{np.median(late):.2f}, {np.exp(np.log(late).mean()):.2f}" if late else ""
            for late in (lateness(groups[0]), [])
        ],
        "the others said out of reach": [
            share_of([bool(v.out_of_reach) for v in some if not v.done]) for some in groups
        ],
    }.items():
        lines.append(f"| {name} | {' | '.join(figures)} |")
    return "\n".join(lines)
