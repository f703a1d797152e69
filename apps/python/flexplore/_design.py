"""Plans a whole experiment."""

from dataclasses import dataclass

import torch

from flexplore import _native
from flexplore._arrays import Array, Path, doubles
from flexplore._job import Data, Job
from flexplore._keywords import (
    Bounds,
    Engine,
    Indices,
    Integrator,
    Names,
    Numbers,
    options_among,
    refusing_unknown,
)
from flexplore._messages import Progress, shower
from flexplore._results import Estimate, Reported, Roles, Rows, rows_from


@dataclass(frozen=True, eq=False, repr=False)
class Design(Reported):
    """A plan, and the errors to expect from it. Read its `warnings` first."""

    plan: Rows  # the inputs to play, and the states that the module predicts
    estimates: list[Estimate]  # the assumed values, with the standard errors that fit will report
    error_growth: float  # the errors grew by up to this on other models within the roughness
    noise: Array  # each sensor's standard deviation, to which the errors are in proportion
    noise_is_assumed: bool
    integrator: str
    delay: float

    @property
    def inputs(self) -> Array:
        """[steps, inputs]. Hold each row until the next."""
        return self.plan.inputs


@refusing_unknown
def design(
    module: torch.nn.Module,
    *,
    states: int | None = None,
    inputs: int | None = None,
    dt: float,
    steps: int,
    gamma: float | None = None,
    warm_start: Data = None,
    progress: Progress = True,
    roughness: float | None = None,
    effort: float | None = None,
    engine: Engine | None = None,
    physical: Names | None = None,
    weights: Names | None = None,
    integrator: Integrator | None = None,
    delay: float | None = None,
    angles: Indices | None = None,
    input_min: Numbers | None = None,
    input_max: Numbers | None = None,
    input_rate: Numbers | None = None,
    state_min: Numbers | None = None,
    state_max: Numbers | None = None,
    state_horizon: int | None = None,
    measured: Indices | None = None,
    noise: Numbers | None = None,
    start: Numbers | None = None,
    bounds: Bounds | None = None,
    focus: Names | None = None,
    target: Data | None = None,
    columns: Names | None = None,
    seed: int | None = None,
    save: Path | None = None,
    out: Path | None = None,
) -> Design:
    """Plans `steps` inputs within the limits, so that fit gets the smallest errors from them.

    The module holds rough values, and stays as it is. `warm_start` is the logs of earlier
    experiments, as fit takes them, with the columns time, x0 or y0 and so on, and u0 and so on,
    unless `columns` names others. The other keywords are the flags of `flexplore design`, such as
    measured=[0], noise=[0.02], state_max=[1, 5] or save="plan.csv". `progress` is as for fit.
    """
    job = Job(module, **options_among(locals(), "module", "progress")).saves_no_model()
    found = _native.design(job, shower(progress))
    found["plan"] = rows_from(*found["plan"])
    found["roles"] = Roles(*found["roles"])
    found["estimates"] = [Estimate(*entry) for entry in found["estimates"]]
    found["noise"] = doubles(found["noise"])
    return Design(**found)
