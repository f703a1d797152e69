"""A module as C."""

import os
import pathlib

import torch

from flexplore import _native
from flexplore._arrays import Path
from flexplore._job import Job
from flexplore._keywords import Integrator, Names, options_among
from flexplore._messages import BadInput
from flexplore._model_files import load
from flexplore._modules import timing_of
from flexplore._robot import Robot


def export_c(
    model: torch.nn.Module | Path,
    out: Path,
    *,
    name: str,
    states: int | None = None,
    inputs: int | None = None,
    dt: float | None = None,
    integrator: Integrator | None = None,
    single_precision: bool = False,
    physical: Names | None = None,
    weights: Names | None = None,
) -> list[pathlib.Path]:
    """Writes NAME.c and NAME.h to the folder `out`, as `flexplore export` does, and returns them.

    The model is a module or a TorchScript file. One that flexplore has learned remembers its dt and
    integrator, and any other needs both. Raises BadInput, with the cause, for a model that cannot
    be compiled.
    """
    options = options_among(locals(), "model")
    module = load(model) if isinstance(model, str | os.PathLike) else model
    job = Job(module, **options)
    knows_steps = integrator is not None or isinstance(job.module, Robot)
    if not timing_of(job.module) and (dt is None or not knows_steps):
        raise BadInput("a module needs dt and integrator, unless flexplore has learned it")
    _native.export_c(job)
    return [pathlib.Path(out, f"{name}{suffix}") for suffix in (".c", ".h")]
