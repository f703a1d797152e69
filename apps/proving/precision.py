"""The standard errors that a run's inputs allow, from the simulator's own derivatives.

They judge the inputs alone. Those that flexplore reports also hold what its integrator and the
plant's flaws add.
"""

import numpy as np

from proving.case import Array, Case
from proving.integration import at_rows, period_of, substeps_for
from proving.rig import Record


def _gust_variances(case: Case) -> Array:
    """Of each state in one period, in units of its spread."""
    kicks = case.gusts * case.drive * case.plant.dt / case.spread
    return np.where(np.arange(case.states) == case.loaded, kicks**2, 0)


def information_of_readings(
    case: Case, slopes: Array, record: Record, direct: Array | None = None
) -> Array:
    """Fisher's, by a Kalman filter. The first state is unknown, as is each at an end stop.

    `direct` has the slopes of each step's readings that do not pass through the state.
    """
    d, n = case.states, slopes.shape[2] - case.states
    information, sensitivity, covariance = np.zeros((n, n)), np.zeros((d, n)), np.eye(d)
    gusts = np.diag(_gust_variances(case))
    for t, step in enumerate(slopes):
        if record.stopped[t]:
            sensitivity, covariance = np.zeros((d, n)), np.eye(d)
        for j, k in enumerate(case.measured):
            feature = sensitivity[k] + (0 if direct is None else direct[t, j])
            variance = covariance[k, k] + case.noise**2
            information += feature[:, None] * feature / variance
            gain = covariance[:, k : k + 1] / variance
            sensitivity, covariance = (
                sensitivity - gain * feature,
                covariance - gain * covariance[k],
            )
        by_state = step[:, :d]
        sensitivity = by_state @ sensitivity + step[:, d:]
        covariance = by_state @ ((covariance + covariance.T) / 2) @ by_state.T + gusts
    return information


def slopes_along(case: Case, record: Record) -> Array:
    """Of each step in the state and the constants, in spreads and in shares of the constants."""
    by = period_of(case.plant, substeps_for(case.stiffness))[1]
    slopes = at_rows(by, record.states, record.acting, case.truth)
    return np.asarray(slopes * np.r_[case.spread, case.truth] / case.spread[:, None])


def bounds_after(case: Case, record: Record, slopes: Array) -> Array:
    """Cramér and Rao's for each constant, as a share of it, after the steps that `slopes` has."""
    information = information_of_readings(case, slopes, record)
    covariance = np.linalg.inv(information + 1e-2 * np.eye(len(information)))
    return np.asarray(np.sqrt(np.abs(covariance.diagonal())))


def standard_error(case: Case, record: Record) -> float:
    """The geometric mean over the constants, each as a share of itself and at most 1."""
    d, slopes = case.states, slopes_along(case, record)
    if case.few_sensors:
        information = information_of_readings(case, slopes, record)
    else:  # a regression of each step's change, which has the noise of two readings
        features = slopes[:-1, :, d:] / np.sqrt(2 * case.noise**2 + _gust_variances(case))[:, None]
        features = features[record.stopped[1:] == 0].reshape(-1, len(case.truth))
        information = features.T @ features
    if not np.isfinite(information).all():
        return 1.0
    variances = np.linalg.inv(information + np.eye(len(information))).diagonal()
    return float(np.exp(np.log(np.abs(variances)).mean() / 2))
