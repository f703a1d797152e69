"""Runs one case, and measures what the scoreboard counts."""

import re
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

import flexplore
from proving import by_hand, jobs
from proving.case import STEPS, Array, Case
from proving.models import stepper
from proving.precision import standard_error
from proving.prediction import WORST, Exam
from proving.rig import Record, Rig

STALL = STEPS // 5
BAND = 0.05
HOLDS = (2, 4, 8, 16, 32, 64)
# These are true of a flawless case: Euler's steps do move constants, and sensors do miss some.
TRUE_ANYWAY = re.compile("^euler steps|not identified|sensors cannot tell")


@dataclass
class Outcome:
    """None means that the figure does not apply to the case."""

    seed: int
    factors: dict[str, list[str]]
    failure: str = ""
    warnings: list[str] = field(default_factory=list)
    stalled: bool | None = None
    lost: float | None = None  # the share of the steps at which nothing was learned
    reach: float | None = None  # from the middle of the state's bounds, where 1 is the bound
    silently_wrong: bool | None = None
    intervals: int = 0
    covering: int = 0
    false_alarm: bool | None = None
    error: float = WORST
    error_by_hand: float = WORST
    over_binary: float | None = None  # the standard errors, over those at the best hold
    step_seconds: float | None = None


def has_stalled(added: Array, ranges: Array, learned: npt.NDArray[np.bool_]) -> bool:
    """For a fifth of the run on end, some input hardly moves, or nothing is learned."""
    if len(added) < STALL:
        return False
    windows = np.lib.stride_tricks.sliding_window_view
    parked = np.ptp(windows(added, STALL, axis=0), axis=2) <= BAND * ranges
    return bool(parked.any() or not windows(learned, STALL).any(1).all())


def reach_of(case: Case, record: Record) -> float:
    (low, high), fenced = case.fenced, record.states[:, case.plant.sensors[0]]
    return float(np.abs(2 * fenced - high - low).max() / (high - low))


def judge_estimates(case: Case, session: jobs.Session, outcome: Outcome) -> None:
    outcome.warnings = session.warnings
    if case.is_flawless:
        outcome.false_alarm = not all(map(TRUE_ANYWAY.search, session.warnings))
    if case.model not in ("physics", "grey box"):
        return
    truth = {f"p[{i}]": value for i, value in enumerate(case.truth)}
    outcome.silently_wrong = False
    for estimate in session.estimates:
        if estimate.identified and estimate.name in truth:
            off = abs(estimate.value - truth[estimate.name])
            outcome.intervals += 1
            outcome.covering += int(off <= 1.96 * estimate.standard_error)
            if off > max(4 * estimate.standard_error, 0.02 * truth[estimate.name]):
                outcome.silently_wrong = not session.warnings


def judge_exploration(rig: Rig, session: jobs.Session, outcome: Outcome) -> None:
    case, record = rig.case, session.record
    learned = np.array(session.learned)
    if case.model == "built-in":  # It keeps its first samples, which release 1.1 does not say.
        learned[: learned.argmax()] = True
    outcome.stalled = has_stalled(record.added, case.added_range, learned)
    outcome.lost = 1 - float(learned.mean())
    outcome.step_seconds = float(np.median(session.seconds))
    if case.fence == "bounds":
        outcome.reach = reach_of(case, record)
    if (case.model, case.job) == ("physics", "default"):
        binary = (jobs.explore(rig, False, policy="prbs", hold=hold).record for hold in HOLDS)
        best = min(
            (standard_error(case, run) for run in binary if len(run.sent) == STEPS), default=1
        )
        outcome.over_binary = standard_error(case, record) / best


def error_of(case: Case, session: jobs.Session, exam: Exam) -> float:
    step = stepper(case, session.module)
    if case.model != "built-in" or not case.few_sensors:
        return exam.error_of(step)
    scales = (session.module.get_parameter(name) for name in ("scale_offset", "scale_spread"))
    typical, sizes = (scale.detach().numpy()[: case.states] for scale in scales)
    return exam.error_of_black_box(step, typical, sizes)


@np.errstate(all="ignore")  # a bad model overflows, and gets the worst error
def run(case: Case) -> tuple[Outcome, jobs.Session | None]:
    rig, exam, outcome = Rig(case), Exam(case), Outcome(case.seed, case.factors())
    log = by_hand.logged(rig)
    outcome.error_by_hand = by_hand.error_by_hand(case, log, exam)
    try:
        session = jobs.fit(case, log) if case.job == "fit" else jobs.explore(rig)
    except (flexplore.BadInput, flexplore.Failure) as error:
        outcome.failure = str(error)
        return outcome, None
    if len(session.record.states) < STEPS:
        outcome.failure = "the plant ran away"
    judge_estimates(case, session, outcome)
    if case.job != "fit":
        judge_exploration(rig, session, outcome)
    outcome.error = error_of(case, session, exam)
    return outcome, session
