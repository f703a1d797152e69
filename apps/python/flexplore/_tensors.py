"""A tensor as the library sees it."""

from typing import NamedTuple

import torch


class Described(NamedTuple):
    """native/twin.cpp reads the fields by position."""

    tensor: torch.Tensor
    dtype: str
    floating: bool
    storage: int  # an address
    offset: int
    sizes: tuple[int, ...]
    strides: tuple[int, ...]

    def in_double(self) -> "Described":
        return described(self.tensor.double())


def described(tensor: torch.Tensor) -> Described:
    if tensor.device.type != "cpu" or tensor.layout != torch.strided:
        raise TypeError(f"a {tensor.layout} tensor on {tensor.device} is not dense on the CPU")
    offset, address = int(tensor.storage_offset()), tensor.data_ptr()
    return Described(
        tensor,
        str(tensor.dtype).removeprefix("torch."),
        tensor.is_floating_point(),
        address and address - offset * tensor.element_size(),
        offset,
        tuple(tensor.shape),
        tensor.stride(),
    )
