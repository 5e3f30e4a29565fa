"""How good estimates are, and how good they could be."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.source import Arx, Files, Gaussian, Periodic, Synthetic
from dremnet.node.common.arrays import Floats, Ints, per_sensor, triangular_factor
from dremnet.node.estimators.drem.mixing import ROUNDING
from dremnet.node.rounds.inputs import block_rounds
from dremnet.node.sources import make_source

CURVES = ("mse", "mse_low", "mse_high", "v1", "v2")
_Z_95 = 1.959963984540054
_BLOCK_FLOATS = 1 << 16


def error_curves(estimates: Floats, theta: list[float] | None) -> dict[str, Floats]:
    """Each of CURVES for the `estimates` [round, sensor, d] of one trial. NaN without a truth."""
    return mean_curves(error_terms(estimates.swapaxes(0, 1), theta), trials=1)


@np.errstate(all="ignore")  # the errors of a diverging estimator overflow before it does
def error_terms(estimates: Floats, theta: list[float] | None) -> Floats:
    """What is summed over trials, as [3, ...] for `estimates` [sensor, ..., d].

    They are the paper's V1 (error of the network mean) and V2 (disagreement), each divided by n,
    and the square of their sum, which is the MSE.
    """
    if not theta:
        return np.full((3, *estimates.shape[1:-1]), np.nan)
    mean = estimates.mean(axis=0)
    ones = np.ones(estimates.shape[-1])  # a product sums a short last axis far sooner than `sum`
    v1, v2 = np.square(mean - theta) @ ones, np.square(estimates - mean).mean(axis=0) @ ones
    return np.array([v1, v2, np.square(v1 + v2)])


@np.errstate(all="ignore")
def mean_curves(sums: Floats, trials: int) -> dict[str, Floats]:
    """The MSE with its 95% confidence band and its two parts, from the sums of `error_terms`."""
    v1, v2, square = sums / trials
    mse = v1 + v2
    margin = np.zeros_like(mse)
    if trials > 1:
        margin = _Z_95 * np.sqrt(np.maximum(square - mse**2, 0) / (trials - 1))
    low, high = np.maximum(mse - margin, 0), mse + margin
    return {"mse": mse, "mse_low": low, "mse_high": high, "v1": v1, "v2": v2}


def cramer_rao(scenario: Scenario, rounds: Ints) -> Floats:
    """The trace of the inverse of Σ φφ'/R over all sensors' measurements up to each round.

    `rounds` ascend. NaN where there is no bound: for real data, noisy regressors or feedback,
    a sensor without noise, or regressors that do not yet have full rank.
    """
    source, unknown = scenario.source, np.full(len(rounds), np.nan)
    if not isinstance(source, Synthetic) or isinstance(source, Arx):
        return unknown
    if np.any(source.regressor_noise_variance) or not np.all(source.noise_variance):
        return unknown
    precision = np.broadcast_to(1 / per_sensor(source.noise_variance), (scenario.sensors, 1))
    if isinstance(source, Gaussian):
        return scenario.dimension / ((rounds + 1) * source.scale**2 * precision.sum())
    if isinstance(source, Periodic):
        information = _periodic_information(source, precision, rounds)
    else:
        information = _measured_information(scenario, precision, rounds)
    return np.concatenate([_trace_of_inverse(*some) for some in information])


def prediction_errors(scenario: Scenario, estimates: Floats) -> Floats:
    """The RMSE of each of `estimates` [sensor, d] on all sensors' rows. NaN without data files."""
    source = scenario.source
    if not (isinstance(source, Files) and source.files):
        return np.full(len(estimates), np.nan)
    setup, width = scenario.setup(), scenario.dimension + 1
    tables, step = make_source(setup, source.files), block_rounds(setup)
    factor, count, first = np.zeros((0, width)), 0, 1
    stop = (scenario.rounds or MAX_ROUNDS) + 1
    while first < stop and not tables.ended:
        phi, y, present = tables.measure(range(first, min(first + step, stop)))
        rows = np.concatenate([phi, y[..., None]], axis=-1).reshape(-1, width)
        factor = triangular_factor(np.vstack([factor, rows]))
        count, first = count + int(present.sum()), first + step
    residuals = estimates @ factor[:, :-1].T - factor[:, -1]
    return np.hypot.reduce(residuals, axis=1) / np.sqrt(count or np.nan)


def _periodic_information(
    source: Periodic, precision: Floats, rounds: Ints
) -> Iterator[tuple[Floats, Ints]]:
    """Whole cycles and the start of one more, so a late round costs no more than an early one."""
    by_length: dict[int, list[Floats]] = {}
    for cycle, scale in zip(source.regressors, np.sqrt(precision), strict=True):
        by_length.setdefault(len(cycle), []).append(scale * cycle)
    phis = [np.stack(cycles, axis=1) for cycles in by_length.values()]
    sums = [np.cumsum(phi.swapaxes(1, 2) @ phi, axis=0) for phi in phis]
    step = max(1, _BLOCK_FLOATS // sums[0][0].size)
    for first in range(0, len(rounds), step):
        k = rounds[first : first + step]
        parts = (
            (k // len(up_to))[:, None, None] * up_to[-1] + up_to[k % len(up_to)] for up_to in sums
        )
        yield reduce(np.add, parts), k


def _measured_information(
    scenario: Scenario, precision: Floats, rounds: Ints
) -> Iterator[tuple[Floats, Ints]]:
    setup, d = scenario.setup(), scenario.dimension
    measuring, step, total = make_source(setup), block_rounds(setup), np.zeros((d, d))
    for first in range(0, rounds[-1] + 1, step):
        phi = measuring.measure(range(first, first + step)).phi[:, :, 0] * np.sqrt(precision)
        information = total + np.cumsum(phi.swapaxes(1, 2) @ phi, axis=0)
        total = information[-1]
        wanted = rounds[slice(*np.searchsorted(rounds, [first, first + step]))]
        if wanted.size:
            yield information[wanted - first], wanted


def _trace_of_inverse(information: Floats, rounds: Ints) -> Floats:
    scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(information / scale[:, :, None] / scale[:, None, :])
    regular = values[:, :1] > ROUNDING * (information.shape[-1] + rounds[:, None])
    values = np.where(regular, values, np.nan)
    return ((vectors / scale[:, :, None]) ** 2 / values[:, None, :]).sum(axis=(1, 2))
