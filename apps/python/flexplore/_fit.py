"""Fits a module to recorded logs."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch

from flexplore import _logs, _native
from flexplore._arrays import Array, Path, Values, doubles
from flexplore._job import Data, Job
from flexplore._keywords import (
    Bounds,
    Delay,
    Engine,
    Indices,
    InputHold,
    Integrator,
    Names,
    Numbers,
    options_among,
    refusing_unknown,
)
from flexplore._learned import Learned
from flexplore._messages import BadInput, Progress, log, shower
from flexplore._modules import timing_of
from flexplore._network import Network
from flexplore._results import Estimate, Finding, Reported, Roles, Rows, findings_from, rows_from
from flexplore._robot import Robot

Columns = str | Sequence[str] | Values | None


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Reported):
    """What fit found. Read its `warnings` first."""

    estimates: list[Estimate]  # empty for a network, whose weights mean nothing by themselves
    correlations: Array  # between the errors of the estimates
    rmse: Array  # for each column, over the held-out windows
    rmse_no_model: Array  # the same if nothing were to move
    simulation_rmse: Array  # of a free run over the held-out rows
    held_out: Rows
    simulated: Rows  # that free run
    integrator: str
    delay: float  # in rows, as given or estimated
    horizon: int
    converged: bool
    rows_read: int
    rows_used: int
    rows_held_out: int
    findings: list[Finding] = field(default_factory=list)  # what the module lacks
    notes: list[str] = field(default_factory=list)  # what the logs cannot test for
    states: int = 0
    orders: dict[int, float] = field(default_factory=dict)  # if chosen: Schwarz's criterion of each

    def _learned(self) -> Learned | None:
        return vars(self).get("_model")


def _spelled_out(names: Any, data: Data) -> Any:
    """The name of a matrix stands for all its columns."""
    names = [names] if isinstance(names, str) else names
    parts = data if isinstance(data, list | tuple) and data else [data]
    if not isinstance(parts[0], Mapping) or not isinstance(names, list | tuple):
        return names
    first = ChainMap(*(dict(part) for part in parts if isinstance(part, Mapping)))
    columns: list[str] = []
    for name in names:
        shape = _logs.typed(first[name]).shape if name in first else (1,)
        if len(shape) > 2 or 0 in shape:
            raise BadInput(
                f"{name} has the shape {list(shape)}; expected [rows] or [rows, columns]"
            )
        count = min(shape) if len(shape) == 2 else 1
        columns += [name] if count == 1 else [f"{name}[{j}]" for j in range(count)]
    return columns


@refusing_unknown
def fit(
    module: torch.nn.Module,
    data: Data = None,
    *,
    time: str | Values | None = None,
    dt: float | None = None,
    state: Columns = None,
    output: Columns = None,
    input: Columns = None,
    states: int | Literal["auto"] | None = None,
    test: Data = None,
    progress: Progress = True,
    time_unit: str | None = None,
    run: str | Values | None = None,
    merge: bool = False,
    engine: Engine | None = None,
    physical: Names | None = None,
    weights: Names | None = None,
    integrator: Integrator | None = None,
    delay: Delay | None = None,
    input_hold: InputHold | None = None,
    angles: Indices | None = None,
    measured: Indices | None = None,
    noise: Numbers | None = None,
    start: Numbers | None = None,
    start_error: Numbers | None = None,
    bounds: Bounds | None = None,
    horizon: int | None = None,
    iterations: int | None = None,
    max_rows: int | None = None,
    settle: int | None = None,
    save: Path | None = None,
    out: Path | None = None,
) -> FitResult:
    """Gives the module the parameters that best simulate the logs.

        fit(net, "run.csv", time="t", state=["angle", "speed"], input="torque")
        fit(net, frame, time="t", output="angle", states=2, input="torque")
        fit(net, dt=0.01, output=angles, states=2, input=torques)

    `data` is a CSV, .npy, .npz or .mat file, a data frame, a dict of arrays, or a list of these.
    `time`, `state`, `output` and `input` name its columns. Without `data` they are the arrays
    themselves, with a row for each time, and `test` is a dict with the same keys.

    `state` is the whole state. `output` is what noisy sensors read, and needs the number of
    `states`, which a Network("auto", inputs) chooses. `test` is a log to measure the errors on, in
    place of a part of `data`. The other keywords are the flags of `flexplore fit`, such as
    delay="auto", bounds={"mass": (0, 5)} or save="fit.pt". `physical` and `weights` name tensors
    whose role is not to be guessed.
    `progress` is shown on standard error, unless it is False, or a function that takes each line.

    Raises BadInput for a bad option or log, and Failure if the simulation runs away. Then, and
    after Ctrl-C, the module is as it was. The KeyboardInterrupt has the weights reached so far as
    `weights`, for module.load_state_dict(weights, strict=False).
    """
    options = options_among(locals(), "module", "data", "progress")
    columns = {key: options.pop(key) for key in ("time", "state", "output", "input", "run")}
    if data is None:
        data = {key: values for key, values in columns.items() if values is not None}
        if not data or any(isinstance(values, str) for values in data.values()):
            raise BadInput("give data and the names of its columns, or else the arrays themselves")
        columns = {key: key for key in data}
    for key in ("state", "output", "input"):
        columns[key] = _spelled_out(columns.get(key), data)
    if states is None and isinstance(module, Network | Robot):
        options["states"] = module.states
    job = Job(module, LOG=data, **columns, **options)
    try:
        found = _native.fit(job, shower(progress))
    except KeyboardInterrupt as stop:
        if job.twins:
            reached = {name: weight.clone() for name, weight in job.twins[0].weights.items()}
            stop.weights = reached  # type: ignore[attr-defined]
            log.warning("flexplore: stopped; the exception has the weights so far as `weights`")
        raise
    found["roles"] = Roles(*found["roles"])
    found["estimates"] = [Estimate(*entry) for entry in found["estimates"]]
    found["findings"] = findings_from(found["findings"])
    found |= {key: doubles(value) for key, value in found.items() if isinstance(value, bytes)}
    found |= {key: rows_from(*found[key]) for key in ("held_out", "simulated")}
    size = round(len(found["correlations"]) ** 0.5)
    found["correlations"] = found["correlations"].reshape(size, size)
    learned = Learned.of(job, timing_of(job.module), found["roles"], found.pop("uncertainty"))
    result = FitResult(**found)
    vars(result)["_model"] = learned  # It is no field, so that asdict gives only data.
    return result
