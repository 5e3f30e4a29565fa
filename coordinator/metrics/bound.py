"""The least MSE that an estimator with all the sound sensors' measurements could reach."""

import numpy as np

from dremnet.coordinator.metrics.information import Information, information_of
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.drift import Jumps, Walk
from dremnet.coordinator.scenario.source import Outliers, Synthetic
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.estimators.drem.mixing import ROUNDING

_MOST_FILTER_STEPS = 100_000  # some two seconds
_SETTLED = 1e-12


def bound_name(scenario: Scenario) -> str:
    name = "Kalman bound" if isinstance(scenario.drift, Walk) else "Cramér-Rao bound"
    source = scenario.source
    has_outliers = isinstance(source, Synthetic) and isinstance(source.noise, Outliers)
    return name + " without outliers" * has_outliers


@np.errstate(all="ignore")
def cramer_rao(scenario: Scenario, rounds: Ints) -> Floats:
    """The trace of the inverse of the information in each of `rounds`, which ascend.

    After a jump of θ the information starts again from 0. For a walk this is the error of the
    central Kalman filter. NaN where there is no bound, or the information lacks full rank.
    """
    bound = np.full(len(rounds), np.nan)
    if (information := information_of(scenario)) is None:
        return bound
    known = rounds[rounds <= information.reach]
    if isinstance(scenario.drift, Walk):
        found = _kalman_mse(information, scenario.drift.variance, known)
    else:
        jumps = np.array([0, *(scenario.drift.rounds if isinstance(scenario.drift, Jumps) else ())])
        firsts = jumps[np.searchsorted(jumps, known, side="right") - 1]
        parts = (
            _trace_of_inverse(*some)
            for first in np.unique(firsts).tolist()
            for some in information.sums(first, known[firsts == first])
        )
        found = np.concatenate([[], *parts])
    bound[: len(found)] = found
    return bound


def _kalman_mse(information: Information, variance: float, rounds: Ints) -> Floats:
    """The filter starts with no knowledge of θ. The result may end before `rounds` do."""
    if not len(rounds):
        return np.zeros(0)
    period, last = information.period, int(rounds[-1])
    if period == 1:
        return _kalman_mse_closed_form(next(information.each_round()), variance, rounds)
    identity = np.eye(information.dimension)
    known, before = 0 * identity, 0 * identity
    wanted, found, cycle = set(rounds.tolist()), [], []
    for k, gained in enumerate(information.each_round()):
        # Y ← (Y⁻¹ + qI)⁻¹ + Σ φφ'/R, in a form that allows for a singular Y
        known = np.linalg.solve(identity + variance * known, known) + gained
        if k in wanted:
            found.append(_trace_of_inverse(known[None], np.array([k]))[0])
        if k >= min(last, _MOST_FILTER_STEPS):
            break
        if period:
            cycle.append(known)
        if len(cycle) == period:
            if np.allclose(known, before, rtol=_SETTLED, atol=0):  # every later cycle is this one
                errors = _trace_of_inverse(np.array(cycle), np.full(period, k))
                return np.concatenate([found, errors[rounds[len(found) :] % period]])
            before, cycle = known, []
    return np.array(found)


def _kalman_mse_closed_form(gained: Floats, variance: float, rounds: Ints) -> Floats:
    """With the same information in each round, Riccati's recursion has a closed form."""
    if np.isnan(_trace_of_inverse(gained[None], np.zeros(1, dtype=np.int64))[0]):
        return np.zeros(0)
    values = np.linalg.eigvalsh(gained)
    rate = 2 * np.arcsinh(np.sqrt(variance * values) / 2)
    errors = np.sinh(rate) / np.tanh(rate * (rounds[:, None] + 1)) / values - variance / 2
    return errors.sum(axis=1)


def _trace_of_inverse(information: Floats, rounds: Ints) -> Floats:
    """NaN if singular. The rank tolerance grows with `rounds`, as rounding errors do."""
    information = np.nan_to_num(information, nan=0, posinf=0, neginf=0)
    scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(information / scale[:, :, None] / scale[:, None, :])
    regular = values[:, :1] > ROUNDING * (information.shape[-1] + rounds[:, None])
    values = np.where(regular, values, np.nan)
    return ((vectors / scale[:, :, None]) ** 2 / values[:, None, :]).sum(axis=(1, 2))
