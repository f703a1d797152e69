"""Tests make model files as users of older PyTorch do, with names that 2.16 has made private."""

import torch
from torch.jit import _freeze, _script, _serialization, _trace

for function in (
    _freeze.freeze,
    _script.script,
    _serialization.load,
    _serialization.save,
    _trace.trace,
):
    if not hasattr(torch.jit, function.__name__):
        setattr(torch.jit, function.__name__, function)
