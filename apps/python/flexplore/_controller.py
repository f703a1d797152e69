"""Controls a plant with a learned module."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from flexplore import _native
from flexplore._arrays import Array, Values, doubles
from flexplore._job import Job
from flexplore._keywords import Engine, Integrator, Names, Numbers, options_among, refusing_unknown


@dataclass(frozen=True, eq=False)
class Plan:
    """The input for a state x near the plan is inputs[t] + gains[t] @ (x - states[t])."""

    states: Array  # [horizon + 1, states], as the module predicts them
    inputs: Array  # [horizon, inputs], always finite and within the bounds
    gains: Array  # [horizon, inputs, states]
    cost: float  # infinite if the prediction is not finite
    iterations: int
    converged: bool  # if not, this is only the best plan that was found


class Controller:
    """Iterative LQR with input bounds, on the weights that the module has at each call.

        controller = Controller(net, lambda x, u: [*(x - goal), 0.1 * u[0]],
                                states=2, inputs=1, dt=0.05, input_min=[-1], input_max=[1])
        for _ in range(500):
            x = rig.apply(controller.step(x))

    The cost of a step is the sum of the squares of `residuals(x, u)`, which should be smooth.
    The integrator and the delay are by default those that the module was learned with.
    """

    @refusing_unknown
    def __init__(
        self,
        module: torch.nn.Module,
        residuals: Callable[[Array, Array], Values],
        *,
        states: int | None = None,
        inputs: int | None = None,
        dt: float,
        horizon: int | None = None,
        input_min: Numbers | None = None,
        input_max: Numbers | None = None,
        reserve: float | None = None,
        final_weight: float | None = None,
        iterations: int | None = None,
        step_iterations: int | None = None,
        tolerance: float | None = None,
        restarts: int | None = None,
        seed: int | None = None,
        integrator: Integrator | None = None,
        delay: float | None = None,
        engine: Engine | None = None,
        physical: Names | None = None,
        weights: Names | None = None,
    ) -> None:
        self._job = Job(module, **options_among(locals(), "self", "module", "residuals"))
        self._sizes = d, m = self._job.sizes["states"], self._job.sizes["inputs"]
        self._lock = threading.Lock()
        self._point = point = np.zeros(max(d + m, 0))
        self._cost: Callable[[], Values] = lambda: residuals(point[:d].copy(), point[d:].copy())
        self._native = _native.Controller(self._job, self._cost, point)

    def _take_weights(self) -> None:
        twin = self._job.twins[0]
        twin.take(self._job.module)
        self._native.set_weights(twin.values[:-1])

    def plan(self, x: Values) -> Plan:
        """Makes a new plan from x."""
        with self._lock:
            self._take_weights()
            self._native.plan(x)
        return self.last_plan()

    def step(self, x: Values) -> Array:
        """Moves the previous step's plan on, improves it from x, and returns its first input."""
        u = np.empty(self._sizes[1])
        with self._lock:
            self._take_weights()
            self._native.step(x, u)
        return u

    def reset(self) -> None:
        """Forgets the previous step. Call it when the state has jumped."""
        with self._lock:
            self._native.reset()

    def last_plan(self) -> Plan:
        """The latest plan, which says whether the latest step converged."""
        d, m = self._sizes
        with self._lock:
            states, inputs, gains, cost, iterations, converged = self._native.last_plan()
        shaped = doubles(gains).reshape(-1, d, m).transpose(0, 2, 1)
        path = doubles(states).reshape(-1, d), doubles(inputs).reshape(-1, m)
        return Plan(*path, shaped, cost, iterations, converged)
