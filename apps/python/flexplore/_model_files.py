"""Moves a module into a model file, and learned weights back out of one, in either format."""

import os
import pathlib

import torch

from flexplore import _pt2, _torchscript
from flexplore._arrays import Path
from flexplore._copies import frozen_copy
from flexplore._messages import BadInput
from flexplore._modules import set_timing, timing_of
from flexplore._robot import ROBOT_SUFFIXES, Robot, robot_contents


def file_contents(
    module: torch.nn.Module, file: Path, states: int, inputs: int, timing: str
) -> bytes:
    """In the format that the name asks for. It may change the module."""
    if isinstance(module, Robot) and os.fspath(file).endswith(ROBOT_SUFFIXES):
        return robot_contents(module, file, timing)
    contents = _pt2.contents if os.fspath(file).endswith(".pt2") else _torchscript.contents
    return contents(module, states, inputs, timing)


def export(module: torch.nn.Module, file: Path, *, states: int, inputs: int) -> None:
    """Writes the module as a model file, in eval mode, and leaves the module as it is.

    A name that ends in .pt2 gets an archive from torch.export, and any other name TorchScript:
    scripted if possible, and otherwise traced. Raises BadInput if the file would lose a branch on
    a tensor's value.
    """
    contents = file_contents(frozen_copy(module), file, states, inputs, timing_of(module))
    pathlib.Path(file).write_bytes(contents)


def load(file: Path) -> torch.nn.Module:
    """The module in a TorchScript file. Such a file is a program: load only trusted ones."""
    if _pt2.is_archive(file):
        raise BadInput(f"{file} is a .pt2 archive; use load_weights, or torch.export.load")
    return _torchscript.load(file)


def load_weights(module: torch.nn.Module, file: Path) -> None:
    """Copies the trainable parameters and the timing from a model file, such as `save` writes.

    Raises BadInput, and changes nothing, if the file holds another model.
    """
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
    if _pt2.is_archive(file):
        learned, timing = _pt2.read_weights(file, trainable)
    else:
        stored = _torchscript.load(file)
        learned, timing = stored.state_dict(), timing_of(stored)
    for name, parameter in trainable.items():
        if name not in learned or learned[name].shape != parameter.shape:
            raise BadInput(f"{file} has no parameter {name} of shape {list(parameter.shape)}")
    with torch.no_grad():
        for name, parameter in trainable.items():
            parameter.copy_(learned[name])
    set_timing(module, timing)
