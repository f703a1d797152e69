"""What an engineer gets without flexplore: random steps, and then a fit with SciPy."""

import numpy as np
import scipy.optimize

from proving.case import Array, Case
from proving.integration import at_rows, period_of, substeps_for
from proving.prediction import AHEAD, PAST, Exam
from proving.rig import Record, Rig, Steps

HOLD = 12
WINDOW = 40


def logged(rig: Rig) -> Record:
    """It keeps the limits on the input, and knows nothing of those on the state."""
    return rig.run(Steps(rig, "by hand", HOLD, binary=False))


def _clear_of_stop(case: Case, record: Record, length: int, stride: int) -> Array:
    """The rows of each window of this length in which no limit switch closed."""
    rows = np.arange(0, len(record.states) - length + 1, stride)[:, None] + np.arange(length)
    clear = ~record.stopped[rows[:, 1:]].any(1)
    return np.asarray(rows[clear] if case.fence == "end stop" and clear.sum() > 1 else rows)


def _physics(case: Case, record: Record, exam: Exam) -> float:
    """Multiple shooting. As a favour, each window's first guess is its true state."""
    advance, slopes = period_of(case.plant, substeps_for(case.stiffness))
    rows = _clear_of_stop(case, record, WINDOW, WINDOW)
    count, d, n, seen = len(rows), case.states, len(case.guess), case.measured

    def simulate(values: Array) -> tuple[Array, Array]:
        p = case.guess * np.exp(values[:n])
        states = [record.states[rows[:, 0]] + case.spread * values[n:].reshape(count, d)]
        for t in range(WINDOW - 1):
            states.append(at_rows(advance, states[-1], record.sent[rows[:, t]], p)[:, :, 0])
        return np.stack(states, 1), p

    def residuals(values: Array) -> Array:
        errors = (simulate(values)[0][:, :, seen] - record.readings[rows]) / case.spread[seen]
        errors = np.nan_to_num(errors, nan=1e3).clip(-1e3, 1e3)
        return np.append(errors, case.noise * values)

    def jacobian(values: Array) -> Array:
        states, p = simulate(values)
        steps = at_rows(slopes, states.reshape(-1, d), record.sent[rows.ravel()], p)
        steps = steps.reshape(count, WINDOW, d, d + n)
        carried = np.tile(np.c_[np.diag(case.spread), np.zeros((d, n))], (count, 1, 1))
        whole = np.zeros((count, WINDOW, len(seen), len(values)))
        own = n + d * np.arange(count)[:, None] + np.arange(d)
        for t in range(WINDOW):
            shown = carried[:, seen] / case.spread[seen, None]
            whole[:, t, :, :n] = shown[:, :, d:]
            whole[np.arange(count)[:, None], t, :, own] = shown[:, :, :d].transpose(0, 2, 1)
            carried = steps[:, t, :, :d] @ carried
            carried[:, :, d:] += steps[:, t, :, d:] * p
        whole = np.nan_to_num(whole).clip(-1e9, 1e9).reshape(-1, len(values))
        return np.vstack([whole, case.noise * np.eye(len(values))])

    start = np.zeros(n + count * d)
    found = scipy.optimize.least_squares(residuals, start, jacobian, ftol=1e-4, max_nfev=25).x
    p = case.guess * np.exp(found[:n])
    return exam.error_of(lambda x, inputs: at_rows(advance, x, inputs[:, -1], p)[:, :, 0])


def _network(case: Case, record: Record, exam: Exam) -> float:
    """The same 16 tanh units on standardised transitions, by L-BFGS."""
    before, after = _clear_of_stop(case, record, 2, 1).T
    z = np.c_[record.readings, record.sent][before]
    changes = record.readings[after] - record.readings[before]
    (z_mean, z_size), (mean, size) = ((a.mean(0), a.std(0)) for a in (z, changes))
    split = 16 * (z.shape[1] + 1)

    def layers(weights: Array, points: Array) -> tuple[Array, Array, Array]:
        first = np.c_[(points - z_mean) / z_size, np.ones(len(points))]
        units = np.c_[np.tanh(first @ weights[:split].reshape(-1, 16)), np.ones(len(points))]
        return first, units, units @ weights[split:].reshape(17, -1)

    def loss(weights: Array) -> tuple[float, Array]:
        first, units, outputs = layers(weights, z)
        errors = outputs - (changes - mean) / size
        back = (errors @ weights[split:].reshape(17, -1).T * (1 - units**2))[:, :16]
        slope = np.r_[(first.T @ back).ravel(), (units.T @ errors).ravel()]
        decay = np.square(errors).mean()  # a prior of unit spread, against noise of this size
        return float(
            np.square(errors).sum() + decay * weights @ weights
        ) / 2, slope + decay * weights

    start = case.generator("weights").uniform(-0.4, 0.4, split + 17 * case.states)
    found = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 400}
    )
    return exam.error_of(lambda x, u: x + mean + size * layers(found.x, np.c_[x, u[:, -1]])[2])


def _lags(case: Case, record: Record, exam: Exam) -> float:
    """A linear regression of each reading on the last ten readings and inputs."""
    sizes = np.r_[case.spread[case.measured], case.high - case.low]

    def regressors(readings: Array, inputs: Array) -> Array:
        past = np.concatenate([readings, inputs], 2) / sizes
        return np.asarray(np.c_[past.reshape(len(past), -1), np.ones(len(past))])

    rows = _clear_of_stop(case, record, PAST + 1, 1)
    known = regressors(record.readings[rows[:, :-1]], record.sent[rows[:, :-1]])
    weights = np.linalg.lstsq(known, record.readings[rows[:, -1]], rcond=None)[0]
    readings = exam.states[:, :, case.measured].copy()
    for t in range(PAST + 1, PAST + AHEAD + 1):
        past = slice(t - PAST, t)
        readings[:, t] = regressors(readings[:, past], exam.inputs[:, past]) @ weights
    return exam.error(readings[:, PAST + 1 :])


def error_by_hand(case: Case, record: Record, exam: Exam) -> float:
    fit = {"network": _network, "built-in": _lags}.get(case.model, _physics)
    return fit(case, record, exam)
