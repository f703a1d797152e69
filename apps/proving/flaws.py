"""Whether flaws are named, and whether the errors cover them: Gauss-Newton online, and `fit`."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from proving import by_hand, jobs, precision, trial
from proving.case import Array, Case
from proving.draw import draw
from proving.rig import Record, Rig

# The finding that names each flaw. Coarse readings and a silent end stop are on no list.
KINDS = {
    "dry friction": "dry-friction",
    "drive's lag": "input-lag",
    "fractional delay": "delay",
    "jittering delay": "delay",
    "dead zone": "input-shape",
    "saturation": "input-shape",
    "drifting load": "load",
    "sensor's offset": "sensor-offset",
    "filtered reading": "sensor-lag",
    "differenced reading": "sensor-lag",
    "repeated reading": "sensor-lag",
    "change": "change",
    "smooth term": "other",
}
SHOWN = 4  # standard errors from zero
HARMFUL = 3  # standard errors by which a constant is moved


@dataclass
class Verdict:
    outcome: trial.Outcome
    flawless: bool
    # For each listed flaw: its distance from zero, and the largest move of a constant, in errors.
    flaws: dict[str, tuple[float, float]]
    found: list[str]
    seconds: float
    over_bound: list[float] = field(default_factory=list)  # each error, over Cramér and Rao's

    @property
    def is_shown(self) -> bool:
        return all(distance >= SHOWN for distance, _ in self.flaws.values())


def _effect(case: Case, record: Record, flaw: str, stream: str) -> tuple[Array, Array]:
    """What this flaw alone adds to each reading and to each step, in spreads."""
    quiet = dataclasses.replace(case, noise=0.0, gusts=0.0, flaws={flaw: case.flaws[flaw]})
    sound = dataclasses.replace(quiet, flaws={}, constants=quiet.truth)
    (read, reached), (true, due) = (Rig(each).retrace(record, stream) for each in (quiet, sound))
    return (read - true) / case.spread[case.measured], (reached - due) / case.spread


def measure_flaws(case: Case, record: Record, stream: str) -> dict[str, tuple[float, float]]:
    """As a fit of the constants and of each flaw's true form would find them, to first order."""
    listed, n = [flaw for flaw in case.flaws if flaw in KINDS], len(case.constants)
    if not listed:
        return {}
    rounding = case.flaws.get("quantised reading", 0) / np.sqrt(12)
    case = dataclasses.replace(case, noise=float(np.hypot(case.noise, rounding)))
    effects = [_effect(case, record, flaw, stream) for flaw in listed]
    direct, pushes = (np.stack(part, 2) for part in zip(*effects, strict=True))
    slopes = np.concatenate([precision.slopes_along(case, record), pushes], 2)
    direct = np.concatenate([np.zeros((*direct.shape[:2], n)), direct], 2)
    information = precision.information_of_readings(case, slopes, record, direct)
    information = np.nan_to_num(information) + 1e-2 * np.eye(len(information))
    measures = {}
    for k, flaw in enumerate(listed, n):
        others = np.delete(np.arange(len(information)), k)
        covariance = np.linalg.inv(information[np.ix_(others, others)])
        shift = covariance @ information[others, k]
        distance = np.sqrt(abs(information[k, k] - information[k, others] @ shift))
        moves = np.abs(shift[:n]) / np.sqrt(np.abs(covariance.diagonal()[:n]))
        measures[flaw] = float(distance), float(moves.max())
    return measures


@np.errstate(all="ignore")
def run(seed: int) -> Verdict | None:
    case = draw(seed)
    if case.job == "default" or case.model not in ("physics", "grey box"):
        return None
    rig, outcome = Rig(case), trial.Outcome(seed, case.factors())
    log = by_hand.logged(rig) if case.job == "fit" else None
    start = time.thread_time()
    session = jobs.fit(case, log) if log else jobs.explore(rig)
    seconds = time.thread_time() - start
    trial.judge_estimates(case, session, outcome)
    flaws = measure_flaws(case, session.record, "by hand" if log else "run")
    verdict = Verdict(outcome, case.is_flawless, flaws, [f.kind for f in session.findings], seconds)
    if case.is_flawless and case.model == "physics":
        slopes = precision.slopes_along(case, session.record)
        bounds = precision.bounds_after(case, session.record, slopes) * case.truth
        pairs = zip(session.estimates, bounds, strict=True)
        verdict.over_bound = [e.standard_error / bound for e, bound in pairs if e.identified]
    return verdict


def share_of(entries: Sequence[bool | None]) -> str:
    count = sum(map(bool, entries))
    return f"{count / len(entries):.1%} ({count} of {len(entries)})" if entries else ""


def _coverage(verdicts: Sequence[Verdict]) -> str:
    outcomes = (verdict.outcome for verdict in verdicts)
    return share_of([k < o.covering for o in outcomes for k in range(o.intervals)])


def _named(verdicts: Sequence[Verdict]) -> str:
    return share_of(
        [
            KINDS[flaw] in verdict.found
            for verdict in verdicts
            for flaw, (distance, move) in verdict.flaws.items()
            if distance >= SHOWN and move >= HARMFUL
        ]
    )


def _over_bound(verdicts: Sequence[Verdict]) -> str:
    ratios = [ratio for verdict in verdicts for ratio in verdict.over_bound]
    return f"{np.exp(np.log(ratios).mean()):.2f}" if ratios else ""


def _fit_time(verdicts: Sequence[Verdict]) -> str:
    times = [v.seconds for v in verdicts if v.outcome.factors["job"] == ["fit"]]
    return f"{np.exp(np.log(times).mean()):.3f}" if times else ""


def _silently_wrong(verdicts: Sequence[Verdict]) -> str:
    return share_of([verdict.outcome.silently_wrong for verdict in verdicts])


def _is_grey(verdict: Verdict) -> bool:
    """Its network learns many a flaw, which the model then does not lack."""
    return verdict.outcome.factors["model"] == ["grey box"]


def table_of(verdicts: Sequence[Verdict]) -> str:
    """In Markdown."""
    flawless = [verdict for verdict in verdicts if verdict.flawless]
    shown = [verdict for verdict in verdicts if not verdict.flawless and verdict.is_shown]
    hidden = [verdict for verdict in verdicts if not verdict.is_shown]
    rows: list[tuple[str, Callable[[Sequence[Verdict]], str], Sequence[Verdict]]] = [
        ("flawed: silently wrong", _silently_wrong, shown),
        ("flawed: coverage", _coverage, shown),
        ("harmful flaws named", _named, [v for v in verdicts if not _is_grey(v)]),
        ("the same beside a grey box's network", _named, [v for v in verdicts if _is_grey(v)]),
        (
            "flawless: false alarms",
            lambda vs: share_of([v.outcome.false_alarm for v in vs]),
            flawless,
        ),
        ("flawless: coverage", _coverage, flawless),
        ("flawless: errors over the bound", _over_bound, flawless),
        ("flawless: seconds of a fit", _fit_time, flawless),
        ("flawed: seconds of a fit", _fit_time, shown),
        ("hidden flaw: silently wrong", _silently_wrong, hidden),
        ("hidden flaw: coverage", _coverage, hidden),
    ]
    lines = ["| | all | online | fit |", "| --- | --- | --- | --- |"]
    for name, figure, some in rows:
        by_job = (
            [v for v in some if v.outcome.factors["job"] == [job]] for job in ("look-ahead", "fit")
        )
        lines.append(f"| {name} | {' | '.join(map(figure, (some, *by_job)))} |")
    return "\n".join(lines)
