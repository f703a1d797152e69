"""Linear views of a model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt
import torch

from flexplore import _native
from flexplore._arrays import Array, Path, Values, doubles, numbers
from flexplore._explorer import Explorer
from flexplore._fit import FitResult
from flexplore._job import Job
from flexplore._keywords import Indices, Names
from flexplore._messages import BadInput, log
from flexplore._modules import timing_of
from flexplore._network import Network
from flexplore._results import framed

Complex = npt.NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """All but `w` have the shape [frequencies, outputs, inputs]."""

    w: Array  # in rad/s
    values: Complex
    magnitude_error: Array | None  # the standard error of abs(values); None for a bare module
    phase_error: Array | None  # that of np.angle(values), in radians


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem:
    """dx/dt = A x + B u(t - delay) and y = C x + D u(t - delay), in distances from (x, u, y)."""

    A: Array
    B: Array
    C: Array
    D: Array
    x: Array
    u: Array
    y: Array
    delay: float  # in seconds
    poles: Complex
    zeros: Complex  # of the whole system, and not of one input and one output
    warnings: list[str]
    _system: _native.LinearSystem = field(kw_only=True)
    _period: float = field(kw_only=True)

    def frequency_response(self, w: Values) -> FrequencyResponse:
        """At these frequencies in rad/s, with the delay."""
        frequencies = numbers(w).ravel()
        values, *errors = self._system.frequency_response(frequencies.tolist())
        shape = len(frequencies), *self.D.shape
        magnitude, phase = (doubles(part).reshape(shape) if part else None for part in errors)
        return FrequencyResponse(
            frequencies, np.array(values, complex).reshape(shape), magnitude, phase
        )

    def step_response(self, t: Values) -> Array:
        """The outputs so long after a step of 1 in each input, as [times, outputs, inputs]."""
        times = numbers(t).ravel().tolist()
        return np.array(self._system.step_response(times)).reshape(len(times), *self.D.shape)

    def to_control(self, pade: int = 3) -> Any:
        """As a StateSpace of python-control, which has no delays.

        So each input first passes a Pade filter of this order. With 0, the delay is left out.
        """
        try:
            import control
        except ImportError as error:
            raise BadInput("to_control needs python-control: pip install control") from error
        system = control.ss(self.A, self.B, self.C, self.D)
        if self.delay == 0 or pade == 0 or not len(self.u):
            return system
        late = control.ss(control.tf(*control.pade(self.delay, pade)))
        return system * control.append(*[late] * len(self.u))

    def save(self, file: Path) -> None:
        """Writes a .mat file. In MATLAB: load(file); ss(A, B, C, D, 'InputDelay', delay)."""
        self._system.save(file)

    def __repr__(self) -> str:
        return "\n".join([*(f"warning: {text}" for text in self.warnings), self._system.text()])

    def _repr_html_(self) -> str:
        return framed(self._system.html(self._period))


def linearize(
    source: FitResult | Explorer | torch.nn.Module,
    x: Values | None = None,
    u: Values | None = None,
    *,
    states: int | None = None,
    inputs: int | None = None,
    measured: Indices | None = None,
    physical: Names | None = None,
    weights: Names | None = None,
) -> LinearSystem:
    """A, B, C and D in continuous time, with the poles, the zeros and the delay.

        plant = linearize(fit(net, "run.csv", time="t", output="level", input="pump"))
        response = plant.frequency_response(np.logspace(-3, 0, 100))

    What is left out of the point (x, u) is chosen so that the model rests there, near the middle of
    the data. The outputs are the `measured` states; by default they are what the sensors read. A
    fit's result and an explorer also give a response its errors. A module needs `states` and
    `inputs`, unless it is a Network or a Robot.
    """
    options: dict[str, Any] = {"x": x, "u": u, "measured": measured}
    learned = None
    if isinstance(source, FitResult | Explorer):
        if (learned := source._learned()) is None:
            raise BadInput("this result has been pickled, and has no model; give the module itself")
        module, (states, inputs) = learned.as_it_was(), learned.sizes
        physical, weights = (
            (None, None)
            if isinstance(module, Network)
            else (learned.roles.physical, learned.roles.weights)
        )
    else:
        module = source
        if isinstance(module, Network) and module.states != "auto":
            states, inputs = states or module.states, module.inputs if inputs is None else inputs
    job = Job(module, states=states, inputs=inputs, physical=physical, weights=weights, **options)
    uncertainty = None if learned is None else learned.uncertainty
    system = _native.linearize(job, uncertainty, learned is None or learned.observes)
    for warning in system.warnings:
        log.warning("flexplore: warning: %s", warning)
    d, words = len(system.x), timing_of(job.module).split()
    whole = np.array(system.matrices).reshape(d + len(system.u), -1).T
    return LinearSystem(
        A=whole[:d, :d].copy(),
        B=whole[:d, d:].copy(),
        C=whole[d:, :d].copy(),
        D=whole[d:, d:].copy(),
        x=np.array(system.x),
        u=np.array(system.u),
        y=np.array(system.y),
        delay=system.delay,
        poles=np.array(system.poles, complex),
        zeros=np.array(system.zeros, complex),
        warnings=system.warnings,
        _system=system,
        _period=float(words[words.index("dt") + 1]) if "dt" in words else 0,
    )
