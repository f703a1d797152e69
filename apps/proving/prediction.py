"""A model's error: how well it predicts the measured states ten steps ahead, on fresh runs."""

import dataclasses
from collections.abc import Callable

import numpy as np

from proving.case import Array, Case
from proving.rig import Rig, Steps

PAST, AHEAD = 10, 10
WORST = 10.0  # an error of 1 is that of predicting no change

# The states a period after x, given the inputs up to then.
Step = Callable[[Array, Array], Array]


class Exam:
    """Windows of true states and of inputs, from the plant as it is at the end of the run."""

    def __init__(self, case: Case) -> None:
        self._case = case
        rig = Rig(dataclasses.replace(case, fence="none"))
        runs = [rig.run(Steps(rig, "exam", 12, binary), "exam", True) for binary in (False, True)]
        length = PAST + AHEAD + 1
        rows = [np.c_[run.states, run.sent] for run in runs]
        windows = np.array([r[t : t + length] for r in rows for t in range(0, len(r) - length, 25)])
        fenced = windows[:, :, case.plant.sensors[0]]
        beyond = np.maximum(case.fenced[0] - fenced, fenced - case.fenced[1]).max(1)
        windows = windows[beyond <= max(0, np.sort(beyond)[:10].max())]
        self.states, self.inputs = windows[:, :, : case.states], windows[:, :, case.states :]

    def error(self, predicted: Array) -> float:
        """Of the measured states after PAST, [N, AHEAD, sensors]."""
        truth = self.states[:, PAST:, self._case.measured]
        still = np.square(truth[:, 1:] - truth[:, :1]).mean((0, 1))
        ratio = np.sqrt((np.square(predicted - truth[:, 1:]).mean((0, 1)) / still).mean())
        return float(np.fmin(ratio, WORST))

    def _simulate(self, step: Step, x: Array, first: int, last: int) -> Array:
        inputs, states = np.tile(self.inputs, (len(x) // len(self.inputs), 1, 1)), []
        for t in range(first, last):
            states.append(x := step(x, inputs[:, : t + 1]))
        return np.stack(states, 1)

    def error_of(self, step: Step) -> float:
        predicted = self._simulate(step, self.states[:, PAST], PAST, PAST + AHEAD)
        return self.error(predicted[:, :, self._case.measured])

    def error_of_black_box(self, step: Step, typical: Array, sizes: Array) -> float:
        """Its hidden states mean what it likes, so they are fitted to the steps before."""
        case, count = self._case, len(self.states)
        seen, d = case.measured, case.states
        x = np.tile(typical, (count, 1))
        x[:, seen] = self.states[:, 0, seen]
        nudges = np.vstack([np.zeros(d), 1e-6 * np.diag(sizes)])
        for _ in range(4):
            paths = self._simulate(step, (x + nudges[:, None]).reshape(-1, d), 0, PAST)
            errors = paths[:, :, seen].reshape(d + 1, count, PAST, -1)
            errors = (errors - self.states[:, 1 : PAST + 1, seen]) / case.spread[seen]
            errors = np.nan_to_num(errors.reshape(d + 1, count, -1)).clip(-1e6, 1e6)
            slopes = ((errors[1:] - errors[0]) / 1e-6).transpose(1, 2, 0)
            curvature = slopes.transpose(0, 2, 1) @ slopes + case.noise**2 * np.eye(d)
            pull = (
                np.einsum("nrk,nr->nk", slopes, errors[0]) + case.noise**2 * (x - typical) / sizes
            )
            x -= sizes * (np.linalg.pinv(curvature) @ pull[:, :, None])[:, :, 0]
        return self.error(self._simulate(step, x, 0, PAST + AHEAD)[:, PAST:, seen])
