"""Uses flexplore on a case, through nothing but the Python package of release 1.1."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

import flexplore
from proving.case import Array, Case
from proving.models import model_for
from proving.rig import Record, Rig


@dataclass
class Session:
    """What the engineer is left with."""

    module: torch.nn.Module
    record: Record
    estimates: list[flexplore.Estimate] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    learned: list[bool] = field(default_factory=list)  # at each step of an explorer
    seconds: list[float] = field(default_factory=list)  # the same
    findings: list[Any] = field(default_factory=list)  # release 1.1 has none
    step_warnings: set[str] = field(default_factory=set)
    view: Any = None  # the linear one, if it was asked for


def options_for(case: Case) -> dict[str, Any]:
    """The engineer describes the rig, and knows nothing of its flaws."""
    options: dict[str, Any] = {"input_min": case.low, "input_max": case.high, "seed": case.seed}
    if case.few_sensors:
        options["measured"] = case.measured
    if case.few_sensors and case.model != "built-in":
        options["start"] = case.plant.start
    if case.ramp:
        options["input_rate"] = case.rate
    if case.controller:
        options["gamma"] = case.controller.gamma
    if case.fence == "bounds":
        fenced = np.arange(case.states) == case.plant.sensors[0]
        options["state_min"] = np.where(fenced, case.fenced[0], -np.inf)
        options["state_max"] = np.where(fenced, case.fenced[1], np.inf)
    if case.job == "look-ahead":
        smooth = case.stiffness < 0.3 or case.model in ("network", "built-in")
        options |= {"policy": "lookahead", "learner": "gauss-newton"}
        options["integrator"] = "rk4" if smooth else "adaptive"
    return options


def explore(rig: Rig, assess: bool = True, view: bool = False, **changes: Any) -> Session:
    case, module = rig.case, model_for(rig.case)
    learned: list[bool] = []
    seconds: list[float] = []
    warnings: set[str] = set()
    sizes: dict[str, Any] = {"states": case.states, "inputs": len(case.low), "dt": case.plant.dt}
    with flexplore.Explorer(module, **sizes | options_for(case) | changes) as explorer:

        def choose(reading: Array, nominal: Array | None, stopped: bool) -> Array:
            applied = None if seconds else rig.rest
            start = time.thread_time()
            u = explorer.step(reading, nominal=nominal, reset=stopped, applied=applied)
            seconds.append(time.thread_time() - start)
            status = explorer.status()
            learned.append(status.learned)
            warnings.add(getattr(status, "warning", ""))
            return u

        session = Session(module, rig.run(choose), learned=learned, seconds=seconds)
        session.step_warnings = warnings
        session.view = flexplore.linearize(explorer) if view else None
        if assess:
            assessment = explorer.assess()
            session.estimates, session.warnings = assessment.estimates, assessment.warnings
            session.findings = getattr(assessment, "findings", [])
    return session


def fit(case: Case, record: Record, view: bool = False) -> Session:
    module = model_for(case)
    columns: dict[str, Any] = {"dt": case.plant.dt, "input": record.sent}
    if case.few_sensors:
        columns |= {"output": record.readings, "states": case.states, "measured": case.measured}
    else:
        columns["state"] = record.readings
    if case.few_sensors and case.model != "built-in":
        columns["start"] = case.plant.start
    if case.fence == "end stop":
        columns["run"] = record.stopped.cumsum()
    result = flexplore.fit(module, progress=False, **columns)
    findings = getattr(result, "findings", [])
    session = Session(module, record, result.estimates, result.warnings, findings=findings)
    session.view = flexplore.linearize(result) if view else None
    return session
