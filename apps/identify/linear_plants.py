"""Logs of plants that are linear or nearly so, each with a noise-free test.

The stirred tank and the ARMAX plant have the constants of SIPPY's examples (Armenise et al.,
github.com/CPCLAB-UNIPI/SIPPY).
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from scipy import linalg, signal

Array = npt.NDArray[np.float64]
Random = np.random.Generator


@dataclass(frozen=True)
class Logs:
    states: int  # that all methods are told
    inputs: Array
    readings: Array
    test_inputs: Array
    test_outputs: Array


def binary(random: Random, rows: int, chance: float, ranges: list[list[float]]) -> Array:
    """Each input changes to the other end of its range with this chance."""
    low, high = np.array(ranges, float).T
    turns = (random.random((rows, len(low))) < chance).cumsum(0) + random.integers(2, size=len(low))
    return np.where(turns % 2, low, high)


def stirred_tank(random: Random) -> Logs:
    def run(wander: list[float]) -> tuple[Array, Array]:
        feeds = np.array([10, 25]) + random.normal(0, wander, (1001, 2)).cumsum(0)
        inputs = np.c_[binary(random, 1001, 0.05, [[0.4, 0.6], [20, 40]]), feeds]
        goals = feeds + np.outer(inputs[:, 1] / inputs[:, 0], [0, 2272 / (1100 * 4.18)])
        outputs = [goals[0]]
        for goal, flow in zip(goals[:-1], inputs[:, 0], strict=False):
            outputs.append(goal + (outputs[-1] - goal) * np.exp(-flow / 10))
        return inputs, np.array(outputs)

    inputs, outputs = run([0.01, 0.01])
    return Logs(2, inputs, outputs + random.normal(0, 0.001**0.5, (1001, 2)), *run([0.02, 0.1]))


# For each output: its denominator, its noise's numerator and variance, and each input's delay and
# numerator.
ARMAX: list[tuple[list[float], list[float], float, list[tuple[int, list[float]]]]] = [
    ([1, -0.3, -0.25, -0.021], [1, 0.85, 0.32], 50,
     [(2, [4, 3.3]), (3, [10]), (3, [7, 5.5, 2.2]), (2, [-0.9, -0.11])]),
    ([1, -0.4], [1, 0.4, 0.05], 100,
     [(2, [-85, -57.5, -27.7]), (3, [71, 12.3]), (1, [-0.1]), (1, [0.994])]),
    ([1, -0.1, -0.3], [1, 0.7, 0.485, 0.22], 1,
     [(1, [0.2]), (2, [0.821, 0.432]), (1, [0.1]), (3, [0.891, 0.223])]),
]  # fmt: skip


def armax(random: Random) -> Logs:
    def run(noise: float) -> tuple[Array, Array]:
        inputs = binary(random, 401, 0.03, [[-0.33, 0.1], [-1, 1], [2.3, 5.7], [8, 11.5]])
        held = np.r_[np.tile(inputs[0], (50, 1)), inputs]
        outputs = []
        for below, colour, variance, paths in ARMAX:
            y = signal.lfilter(colour, below, random.normal(0, noise * variance**0.5, len(held)))
            for u, (delay, above) in zip(held.T, paths, strict=True):
                y += signal.lfilter([0] * delay + above, below, u)
            outputs.append(y[50:])
        return inputs, np.array(outputs).T

    return Logs(8, *run(1), *run(0))


@dataclass(frozen=True)
class Linear:
    """x' = a x + b u + w and y = c x + v in steps, under u = dither - feedback y."""

    a: Array
    b: Array
    c: Array
    pushes: Array  # times white noise, w
    noise: float
    feedback: Array

    def logs(self, random: Random, rows: int) -> Logs:
        def run(share: float) -> tuple[Array, Array]:
            inputs = binary(random, rows, 0.2, [[-1, 1]] * self.b.shape[1])
            x, readings = np.zeros(len(self.a)), []
            for u in inputs:
                readings.append(self.c @ x + share * self.noise * random.normal(size=len(self.c)))
                u -= share * self.feedback @ readings[-1]
                push = self.pushes @ random.normal(size=self.pushes.shape[1])
                x = self.a @ x + self.b @ u + share * push
            return inputs, np.array(readings)

        return Logs(len(self.a), *run(1), *run(0))


def strongest_feedback(a: Array, b: Array, c: Array, direction: Array) -> Array:
    """Half the gain at which the loop would take twice as long to settle as the plant."""
    limit = max(abs(linalg.eigvals(a))) ** 0.5
    gain = 0.02
    while gain < 4 and max(abs(linalg.eigvals(a - 1.1 * gain * b @ direction @ c))) < limit:
        gain *= 1.1
    return gain / 2 * direction


def three_masses(random: Random, closed: bool = False) -> Logs:
    """A force on the first and a disturbance on the last, whose positions are read."""
    springs = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]]) * 4
    rates = np.zeros((8, 8))
    rates[:3, 3:6], rates[3:6, :3], rates[3:6, 3:6] = np.eye(3), -springs, -0.08 * springs
    rates[3, 6] = rates[5, 7] = 4
    step = linalg.expm(0.2 * rates)
    feedback = np.array([[1.5 * closed, 0]])
    plant = Linear(
        step[:6, :6], step[:6, 6:7], np.eye(6)[[0, 2]], 0.2 * step[:6, 7:], 0.05, feedback
    )
    return plant.logs(random, 2000)


def random_plant(random: Random, closed: bool) -> Logs:
    """Of 1 to 8 states, with up to three inputs and sensors, whose outputs have a spread of 1."""
    states = int(random.integers(1, 9))
    inputs, sensors = random.integers(1, 4), min(random.integers(1, 4), states)
    modes: list[Array] = []
    while (left := states - sum(map(len, modes))) > 0:
        radius, turn = 1 - 0.02 * 25 ** random.random(), 0.05 * 30 ** random.random()
        pair = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        modes.append(radius * (pair if left > 1 and random.random() < 0.6 else np.eye(1)))
    a = linalg.block_diag(*modes)
    b = np.sqrt(1 - (a**2).sum(1))[:, None] * random.normal(size=(states, inputs))
    c = random.normal(size=(sensors, states))
    c /= np.sqrt(np.diag(c @ linalg.solve_discrete_lyapunov(a, b @ b.T) @ c.T))[:, None]
    pushes = random.choice([0, 0.1, 0.4]) * np.diag(np.linalg.norm(b, axis=1))
    direction = linalg.pinv(c @ linalg.solve(np.eye(states) - 0.7 * a, b), rtol=0.1)
    feedback = closed * strongest_feedback(a, b, c, direction)
    plant = Linear(a, b, c, pushes, 0.02 * 15 ** random.random(), feedback)
    return plant.logs(random, int(random.choice([500, 1000, 2000])))
