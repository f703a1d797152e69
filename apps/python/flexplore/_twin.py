"""A private copy of the user's module, which the library runs. native/twin.cpp calls it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from flexplore import _recording
from flexplore._arrays import Path
from flexplore._copies import frozen_copy, require_own_parameters
from flexplore._messages import BadInput, cause_of
from flexplore._model_files import file_contents
from flexplore._modules import example_for, has_observe, takes_pair, timing_of
from flexplore._native import Sink
from flexplore._robot import equations_of
from flexplore._tensors import Described, described


@contextlib.contextmanager
def _own_mode(gradients: bool) -> Iterator[None]:
    """Gives ordinary tensors and the wanted grad mode, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.set_grad_enabled(gradients):
        yield


def _trainable(module: torch.nn.Module) -> dict[str, torch.Tensor]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad and p.numel()}


class Twin:
    def __init__(
        self, module: torch.nn.Module, states: int, inputs: int, observe: bool, save: Path | None
    ) -> None:
        self.sizes = states, inputs
        self._save = save
        self.note = timing_of(module)
        with _own_mode(True):
            self._module: Any = frozen_copy(module)
            self._pair = takes_pair(self._module)
            self._parameters = _trainable(self._module)
            example = example_for(self._module, states, inputs)
            self.observes = observe and has_observe(self._module, example)
            self.robot = equations_of(self._module)
            if self.robot is None or self.observes:
                require_own_parameters(module, lambda copy: self._results(copy, example))
            counts = [parameter.numel() for parameter in self._parameters.values()]
            # The library writes the current weights here. The last entry keeps it from being empty.
            self.values = np.zeros(sum(counts) + 1)
            self._flat = torch.frombuffer(self.values, dtype=torch.float64)
            parts = zip(self._parameters.items(), self._flat[:-1].split(counts), strict=False)
            self.weights = {name: part.view(p.shape) for (name, p), part in parts}
            self.take(self._module)
            if save is not None:
                # Recording may leave its aliases in the other copy.
                self._for_files = frozen_copy(module)
                self.file_contents(self.note)  # If it cannot be saved, say so before the work.

    def _results(self, module: Any, example: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        methods = [module, module.observe] if self.observes else [module]
        return [method(*(part.clone() for part in example)) for method in methods]

    def take(self, module: torch.nn.Module) -> None:
        """Makes the weights those of a module like ours."""
        theirs = dict(module.named_parameters())
        with _own_mode(False):
            for name, weight in self.weights.items():
                weight.copy_(theirs[name])

    def give(self, module: torch.nn.Module) -> None:
        theirs = dict(module.named_parameters())
        with torch.no_grad():
            for name, weight in self.weights.items():
                theirs[name].copy_(weight)

    def load(self) -> None:
        with _own_mode(False):
            for name, parameter in self._parameters.items():
                parameter.copy_(self.weights[name])

    def weights_described(self) -> Described:
        return described(self._flat)

    def parameters_described(self) -> list[tuple[str, Described]]:
        return [(name, described(parameter)) for name, parameter in self._parameters.items()]

    def _method(self, observe: bool) -> Callable[[torch.Tensor], torch.Tensor]:
        method = self._module.observe if observe else self._module
        states = self.sizes[0]

        def call(z: torch.Tensor) -> torch.Tensor:
            result = method(z[:, :states], z[:, states:]) if self._pair else method(z)
            if not isinstance(result, torch.Tensor):
                raise BadInput(
                    f"{'observe' if observe else 'forward'} returned a {type(result).__name__}; "
                    f"expected one tensor of shape [N, {states}], one rate for each state"
                )
            return result

        return call

    def run(self, observe: bool, z: torch.Tensor, gradients: bool) -> Described:
        with _own_mode(gradients):
            return described(self._method(observe)(z.clone() if z.requires_grad else z))

    def watch(self, observe: bool, z: torch.Tensor, sink: Sink) -> Described | None:
        with _own_mode(True):
            try:
                return described(_recording.record(self._module, self._method(observe), z, sink))
            except Exception as error:
                sink.lose(f"forward could not be recorded: {cause_of(error)}")
                return None

    def empty(self, sizes: Sequence[int], single: bool, leaf: bool) -> Described:
        dtype = torch.float32 if single else torch.float64
        with torch.inference_mode(False):
            return described(torch.empty(sizes, dtype=dtype, device="cpu", requires_grad=leaf))

    def gradients(
        self,
        outputs: Sequence[torch.Tensor],
        weights: Sequence[torch.Tensor],
        inputs: Sequence[torch.Tensor],
        keep: bool,
    ) -> list[Described | None]:
        used = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
        if not used:
            return [None] * len(inputs)
        roots, seeds = zip(*used, strict=True)
        with _own_mode(True):
            found = torch.autograd.grad(roots, inputs, seeds, True, keep, allow_unused=True)
            return [
                None if part is None else described(part.to_dense() if part.is_sparse else part)
                for part in found
            ]

    def file_contents(self, note: str) -> bytes:
        assert self._save is not None
        with _own_mode(True):
            self.give(self._for_files)
            return file_contents(self._for_files, self._save, *self.sizes, note)
