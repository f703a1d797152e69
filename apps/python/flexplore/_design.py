"""Plans a whole experiment."""

from dataclasses import dataclass

import torch

from flexplore import _native
from flexplore._arrays import Array, doubles
from flexplore._job import Data, Job, Option
from flexplore._messages import Progress, shower
from flexplore._results import Estimate, Reported, Rows, rows_from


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


def design(
    module: torch.nn.Module,
    *,
    states: int,
    inputs: int,
    dt: float,
    steps: int,
    gamma: float | None = None,
    warm_start: Data = None,
    progress: Progress = True,
    **options: Option,
) -> Design:
    """Plans `steps` inputs within the limits, so that fit gets the smallest errors from them.

    The module holds rough values, and stays as it is. `warm_start` is the logs of earlier
    experiments, as fit takes them, with the columns time, x0 or y0 and so on, and u0 and so on,
    unless `columns` names others. `options` are the flags of `flexplore design`, such as
    measured=[0], noise=[0.02], state_max=[1, 5] or save="plan.csv". `progress` is as for fit.
    """
    sizes = {"states": states, "inputs": inputs, "dt": dt, "steps": steps, "gamma": gamma}
    job = Job(module, warm_start=warm_start, **sizes, **options).saves_no_model()
    found = _native.design(job, shower(progress))
    found["plan"] = rows_from(*found["plan"])
    found["estimates"] = [Estimate(*entry) for entry in found["estimates"]]
    found["noise"] = doubles(found["noise"])
    return Design(**found)
