"""Whether the bands of a frequency response hold the plant's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from proving import by_hand, jobs
from proving.case import Array, Case
from proving.draw import draw
from proving.integration import rate_of, symbols
from proving.rig import Rig

# In radians for each step, up to a third of half the sampling rate.
FREQUENCIES = np.geomspace(0.01, 1, 20)
# At rest these have a slope of zero or of infinity, which says nothing of the machine.
KINKS = {"dry friction", "dead zone"}
ROUNDING = 1e-9  # Some phases follow from the form of the equations, and have no error.
MODELS = ("physics", "grey box", "built-in", "network")


@dataclass
class Verdict:
    seed: int
    model: str
    job: str
    flawless: bool
    magnitudes: float  # the share of the frequencies at which the band holds the truth
    phases: float
    width: float  # the median of the band's half, as a share of the truth


def _true_state(case: Case, rate: casadi.Function, view: Any) -> Array:
    """A black box has hidden states of its own, so the plant's are those nearest to rest."""
    x, hidden = view.x.copy(), [k for k in range(case.states) if k not in case.measured]
    if case.model == "built-in" and hidden:
        x[hidden] = case.centre[hidden]
        for _ in range(20):
            value, slopes = (part.full() / case.drive[:, None] for part in rate(x, view.u)[:2])
            x[hidden] -= np.linalg.lstsq(slopes[:, hidden], value[:, 0], None)[0]
    return np.asarray(x)


def true_response(case: Case, view: Any) -> Array:
    """From the first input to the first sensor, with the lags and the delay of the rig."""
    x, u = symbols(case.states, len(case.low))
    rate = rate_of(case.plant, x, u, casadi.DM(case.truth))
    rate[case.loaded] += Rig(case).missing_term(x, 0)
    function = casadi.Function(
        "rate", [x, u], [rate, casadi.jacobian(rate, x), casadi.jacobian(rate, u)]
    )
    a, b = (part.full() for part in function(_true_state(case, function, view), view.u)[1:])
    turns, flaws = 1j * FREQUENCIES, case.flaws
    resolvents = np.linalg.inv(turns[:, None, None] / case.plant.dt * np.eye(case.states) - a)
    response = (resolvents @ b)[:, case.plant.sensors[0], 0]
    response *= np.exp(
        -turns * (flaws.get("fractional delay", 0) + flaws.get("jittering delay", 0))
    )
    response /= 1 + flaws.get("drive's lag", 0) * turns
    return np.asarray(response / (1 + flaws.get("filtered reading", 0) * (1 - np.exp(-turns))))


@np.errstate(all="ignore")
def run(seed: int) -> Verdict | None:
    case = draw(seed)
    if KINKS & case.flaws.keys():
        return None
    rig = Rig(case)
    session = (
        jobs.fit(case, by_hand.logged(rig), view=True)
        if case.job == "fit"
        else jobs.explore(rig, False, view=True)
    )
    view: Any = session.view
    truth, found = true_response(case, view), view.frequency_response(FREQUENCIES / case.plant.dt)
    channel = slice(None), case.measured.index(case.plant.sensors[0]), 0
    values, reach = found.values[channel], 1.96 * found.magnitude_error[channel]
    return Verdict(
        seed,
        case.model,
        case.job,
        case.is_flawless,
        float(np.mean(abs(abs(values) - abs(truth)) <= reach)),
        float(
            np.mean(
                abs(np.angle(values * truth.conj())) <= 1.96 * found.phase_error[channel] + ROUNDING
            )
        ),
        float(np.median(reach / abs(truth))),
    )


def table_of(verdicts: Sequence[Verdict]) -> str:
    """In Markdown."""
    groups = {"all": verdicts, "no flaw": [v for v in verdicts if v.flawless]}
    groups |= {model: [v for v in verdicts if v.model == model] for model in MODELS}
    groups |= {
        job: [v for v in verdicts if v.job == job] for job in ("default", "look-ahead", "fit")
    }
    lines = ["| | cases | magnitude held | phase held | median half width |", "| --- " * 5 + "|"]
    for name, some in groups.items():
        if some:
            held = np.mean([(v.magnitudes, v.phases) for v in some], axis=0)
            width = np.median([v.width for v in some])
            lines.append(f"| {name} | {len(some)} | {held[0]:.1%} | {held[1]:.1%} | {width:.1%} |")
    return "\n".join(lines)
