"""Numbers on their way to the library and back."""

import os
from typing import Any

import numpy as np
import numpy.typing as npt
import torch

from flexplore._messages import BadInput

Array = npt.NDArray[np.float64]
Values = npt.ArrayLike | torch.Tensor
Path = str | os.PathLike[str]


def plain(values: Any) -> Any:
    """A tensor as lists. Tensor.numpy fails if PyTorch was built for another NumPy."""
    return values.tolist() if isinstance(values, torch.Tensor) else values


def numbers(values: Values) -> Array:
    """Contiguous doubles, with NaN for None."""
    try:
        return np.array(plain(values), np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise BadInput(f"expected numbers: {error}") from error


def doubles(data: bytes) -> Array:
    return np.frombuffer(data).copy()
