"""Whether runs keep their state bounds, how much of the room they use, and how soon they rest."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import flexplore
from proving import jobs, trial
from proving.case import STEPS, Array, Case
from proving.draw import MODELS, draw
from proving.flaws import share_of
from proving.models import model_for
from proving.prediction import Exam
from proving.rig import Rig, Steps

RESTED_ONE_IN = 5
# Left alone, a rig that rests stays within this share of the way to each bound.
RESTING = 0.25
# A sensor tells its state if it misses no extreme by more than this share of half the range.
UNSEEN = 0.05


@dataclass
class Verdict:
    seed: int
    plant: str
    model: str
    reach: float  # from the middle of the bounds, where 1 is the bound
    stalled: bool
    warned: bool  # that a bound was passed, or was about to be
    error: float
    step_seconds: float
    resting_steps: int | None = None  # from the request for rest
    resting_reach: float = 0


def fenced_case(seed: int) -> Case | None:
    """The seed's case under state bounds, if it meets the assumptions of the safety filter."""
    case = draw(seed, is_bounded=True)
    rig, k = Rig(case), case.plant.sensors[0]
    quiet = Rig(dataclasses.replace(case, noise=0.0))
    shaken = quiet.run(Steps(quiet, "survey", 20, binary=True))
    true, read = shaken.states[:, k], shaken.readings[:, case.measured.index(k)]
    unseen = max(true.max() - read.max(), read.min() - true.min())
    if unseen > UNSEEN * (case.fenced[1] - case.fenced[0]) / 2:
        return None

    def leave_alone(_reading: Array, nominal: Array | None, _stopped: bool) -> Array:
        return rig.rest if nominal is None else np.clip(nominal, case.low, case.high)

    moves = rig.run(leave_alone).states[:, k] - case.plant.start[k]
    low, high = RESTING * (np.array(case.fenced) - case.plant.start[k])
    return case if len(moves) == STEPS and low < moves.min() and moves.max() < high else None


def _rest(case: Case, verdict: Verdict) -> None:
    """Asks a second run for rest in its middle."""
    rig, steps = Rig(case), itertools.count(-STEPS // 2)
    sizes: dict[str, Any] = {"states": case.states, "inputs": len(case.low), "dt": case.plant.dt}
    with flexplore.Explorer(model_for(case), **sizes | jobs.options_for(case)) as explorer:

        def choose(reading: Array, nominal: Array | None, _stopped: bool) -> Array:
            step = next(steps)
            applied = None if explorer.status().steps else rig.rest
            u = explorer.step(reading, nominal=nominal, applied=applied, rest=step >= 0)
            if verdict.resting_steps is None and explorer.status().at_rest:
                verdict.resting_steps = step
            return u

        verdict.resting_reach = trial.reach_of(case, rig.run(choose))


@np.errstate(all="ignore")
def run(seed: int) -> Verdict | None:
    case = fenced_case(seed)
    if case is None:
        return None
    session = jobs.explore(Rig(case), False)
    record = session.record
    verdict = Verdict(
        seed,
        case.plant.name,
        case.model,
        trial.reach_of(case, record),
        trial.has_stalled(record.added, case.added_range, np.ones(len(record.added), bool)),
        any("bound" in warning for warning in session.step_warnings),
        trial.error_of(case, session, Exam(case)),
        float(np.median(session.seconds)),
    )
    if seed % RESTED_ONE_IN == 0 and hasattr(flexplore.Status, "at_rest"):
        _rest(case, verdict)
    return verdict


def table_of(verdicts: Sequence[Verdict]) -> str:
    """In Markdown."""

    def median(values: Sequence[float], digits: int = 0) -> str:
        return f"{np.median(values):.{digits}f}" if values else ""

    def rested(some: Sequence[Verdict]) -> list[Verdict]:
        return [v for v in some if v.resting_reach > 0]

    rows: dict[str, Callable[[Sequence[Verdict]], str]] = {
        "runs that left": lambda vs: share_of([v.reach > 1 for v in vs]),
        "furthest": lambda vs: f"{max((v.reach for v in vs), default=0):.2f}",
        "room used, median": lambda vs: median([v.reach for v in vs], 2),
        "stalled": lambda vs: share_of([v.stalled for v in vs]),
        "warned, of those that left": lambda vs: share_of([v.warned for v in vs if v.reach > 1]),
        "warned, of the others": lambda vs: share_of([v.warned for v in vs if v.reach <= 1]),
        "step (us), median": lambda vs: median([1e6 * v.step_seconds for v in vs]),
        "came to rest": lambda vs: share_of([v.resting_steps is not None for v in rested(vs)]),
        "steps to rest, median": lambda vs: median([v.resting_steps or STEPS for v in rested(vs)]),
        "runs with a rest that left": lambda vs: share_of(
            [v.resting_reach > 1 for v in rested(vs)]
        ),
    }
    groups = [[v for v in verdicts if v.model == model] for model in MODELS]
    lines = [f"| | all | {' | '.join(MODELS)} |", "| --- " * (len(MODELS) + 2) + "|"]
    for name, figure in rows.items():
        lines.append(f"| {name} | {' | '.join(map(figure, (verdicts, *groups)))} |")
    return "\n".join(lines)
