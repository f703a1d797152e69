"""The transitions of a run, and how well each was predicted before it was learned."""

from dataclasses import dataclass

import numpy as np

from flexplore._arrays import Array
from flexplore._explorer import Explorer
from flexplore._keywords import Indices
from flexplore._messages import log

_POINTS_IN_CURVE = 20
_FEWEST_IN_POINT = 10  # transitions
_NO_BETTER = 0.9  # of a constant's error; a model of pure noise ends on either side of 1
_LATEST = 200  # transitions, for a line of progress


@dataclass(frozen=True, eq=False)
class Exploration:
    """What a run has seen. A step that was clipped or cut short is left out."""

    states: Array  # [N, states]
    inputs: Array  # [N, inputs]
    next_states: Array  # [N, states], one period later
    # [points, 2]: a number of transitions, and the error on those since the point before. Each was
    # predicted before it was learned. The error is the mean, over the states that move, of the
    # square error over the variance of the state's change. A constant scores 1.
    learning_curve: Array


class Experience:
    def __init__(self, states: int, inputs: int, angles: Indices | None) -> None:
        self._sizes = states, inputs
        self._angles = np.ravel([] if angles is None else angles).astype(int)
        self._sent: list[Array] = []
        self._rows: list[Array] = []  # x, u, the next state, and what was predicted of it

    def add(self, explorer: Explorer, x: Array, u: Array, after: Array | None) -> None:
        """Comes before the explorer sees `after`, which is None if the step is of no use."""
        self._sent.append(u)
        if after is not None:
            predicted = explorer.next_state(x, self._sent)
            self._rows.append(np.concatenate([x, u, after, predicted], dtype=float))

    def _parts(self, first: int = 0) -> list[Array]:
        d, m = self._sizes
        return np.split(np.reshape(self._rows[first:], (-1, 3 * d + m)), [d, d + m, 2 * d + m], 1)

    def _errors(self, first: int = 0) -> tuple[Array, Array]:
        """For each transition, the model's and a constant's. They are empty if nothing moves."""
        x, _, after, predicted = self._parts(first)
        changes, misses = after - x, after - predicted
        for values in (changes, misses):
            values[:, self._angles] = (values[:, self._angles] + np.pi) % (2 * np.pi) - np.pi
        if len(x) < _FEWEST_IN_POINT:
            return np.empty(0), np.empty(0)
        changes -= changes.mean(0)
        spreads = changes.std(0)
        moves = spreads > np.finfo(np.float32).eps * np.abs(after).max(0)
        if not moves.any():
            return np.empty(0), np.empty(0)
        misses[np.isnan(misses)] = np.inf
        with np.errstate(over="ignore"):
            model, constant = (np.square(v[:, moves] / spreads[moves]) for v in (misses, changes))
        return model.mean(1), constant.mean(1)

    def latest(self) -> str:
        errors, _ = self._errors(-_LATEST)
        return f", error {errors.mean():.2g}" if len(errors) else ""

    def conclude(self) -> Exploration:
        """It warns if the last quarter of the run was predicted no better than by a constant."""
        errors, constant = self._errors()
        last = slice(len(errors) * 3 // 4, None)
        if len(errors) and errors[last].mean() >= _NO_BETTER * constant[last].mean():
            log.warning(
                "flexplore: warning: the model predicts hardly or no better than a constant: its "
                "error on the last %d transitions is %.3g, where a constant's is %.3g. It may need "
                "more steps or more weights, or the observation may not be the whole state",
                len(errors[last]),
                errors[last].mean(),
                constant[last].mean(),
            )
        count = min(_POINTS_IN_CURVE, len(errors) // _FEWEST_IN_POINT)
        parts = np.array_split(errors, count) if count else []
        curve = np.c_[np.cumsum([len(part) for part in parts]), [part.mean() for part in parts]]
        states, inputs, next_states, _ = self._parts()
        return Exploration(states, inputs, next_states, curve)
