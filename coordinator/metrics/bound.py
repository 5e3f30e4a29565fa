"""The least MSE that an estimator with all the sound sensors' measurements could reach."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from dremnet.coordinator.metrics.information import Information, information_of, why_no_information
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Outliers, Synthetic
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.estimators.drem.mixing import ROUNDING
from dremnet.node.protocol.model_settings import Dynamics
from dremnet.node.protocol.settings import time_step

_MOST_FILTER_STEPS = 100_000  # So many steps take about two seconds.
_SETTLED = 1e-12
_VAGUE_PRIORS = np.array([1e8, 1e9])  # times the variance that one round's measurements leave
_FORGOTTEN = 1e-4  # once the errors from the two priors are this close, neither matters


def bound_name(scenario: Scenario) -> str:
    name = "Kalman bound" if scenario.dynamics.is_random else "Cramér-Rao bound"
    source = scenario.source
    has_outliers = isinstance(source, Synthetic) and isinstance(source.noise, Outliers)
    return name + " without outliers" * has_outliers


def no_bound_text(scenario: Scenario) -> str | None:
    """What to say in place of the bound, if the scenario's model has none."""
    cause = why_no_information(scenario)
    return cause and f"No bound is given, as {cause}."


def first_measurement(scenario: Scenario) -> int:
    """The estimator's first measurement: 0 if it mixes and so must fill a window, or else 1."""
    return 0 if scenario.estimator.settings.mixes else 1


@np.errstate(all="ignore")
def cramer_rao(scenario: Scenario, rounds: Ints, first: int | None = None) -> Floats:
    """The trace of the inverse of the information in each of `rounds`, which ascend.

    After a jump of θ the information starts again from 0. If θ takes a random path, this is the
    error of the central Kalman filter. NaN where there is no bound, or θ is not yet determined.
    It counts from the `first` measurement, by default the first that the estimator gets.
    """
    times, places = np.unique(time_step(rounds, scenario.exchanges), return_inverse=True)
    return _by_time_step(scenario, times, first)[places]


def _by_time_step(scenario: Scenario, rounds: Ints, first: int | None) -> Floats:
    """The bound in each of `rounds`. In this and later functions, a round means a time step."""
    bound = np.full(len(rounds), np.nan)
    if (information := information_of(scenario)) is None:
        return bound
    first = first_measurement(scenario) if first is None else first
    dynamics = scenario.dynamics
    places = np.flatnonzero((first <= rounds) & (rounds <= information.reach))
    if not len(known := rounds[places]):
        return bound
    if dynamics.kind == "linear":
        found = _tracking_mse(information, dynamics, first, known)
    elif dynamics.kind == "walk":
        found = _walk_mse(information, dynamics.variance, first, known)
    else:
        jumps = np.array([first, *dynamics.rounds])
        firsts = jumps[np.searchsorted(jumps, known, side="right") - 1]
        parts = (
            _trace_of_inverse(*some)
            for since in np.unique(firsts).tolist()
            for some in information.sums(since, known[firsts == since])
        )
        found = np.concatenate([[], *parts])
    bound[places[: len(found)]] = found
    return bound


def _tracking_mse(information: Information, dynamics: Dynamics, first: int, rounds: Ints) -> Floats:
    """The Kalman filter's MSE for linear dynamics. Two vague priors stand for no knowledge of θ."""
    transition, noise = dynamics.matrices(information.dimension)
    identity = np.eye(information.dimension)
    sizes = np.diagonal(next(information.each_round()))
    variances = 1 / np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1))

    def advance(covariances: Floats, gained: Floats) -> Floats:
        # P ← ((FPF' + Q)⁻¹ + Σ H'H/R)⁻¹, in a form that allows for a singular P
        predicted = transition @ covariances @ transition.T + noise
        updated = np.linalg.solve(identity + predicted @ gained, predicted)
        return (updated + updated.mT) / 2

    def mse(covariances: Floats, _: int) -> float:
        vague, vaguer = np.trace(covariances, axis1=1, axis2=2)
        return float(vaguer) if abs(vaguer - vague) <= _FORGOTTEN * vaguer else np.nan

    start = _VAGUE_PRIORS[:, None, None] * np.diag(variances)
    return _filter(information, first, rounds, start, advance, mse)


def _walk_mse(information: Information, variance: float, first: int, rounds: Ints) -> Floats:
    """The Kalman filter's MSE for a random walk, if it starts with no knowledge of θ."""
    if information.period == 1:
        return _walk_mse_closed_form(next(information.each_round()), variance, rounds + 1 - first)
    identity = np.eye(information.dimension)

    def advance(known: Floats, gained: Floats) -> Floats:
        # Y ← (Y⁻¹ + qI)⁻¹ + Σ φφ'/R, in a form that allows for a singular Y
        return np.linalg.solve(identity + variance * known, known) + gained

    def mse(known: Floats, k: int) -> float:
        return float(_trace_of_inverse(known[None], np.array([k]))[0])

    return _filter(information, first, rounds, 0 * identity, advance, mse)


def _filter(
    information: Information,
    first: int,
    rounds: Ints,
    state: Floats,
    advance: Callable[[Floats, Floats], Floats],
    mse: Callable[[Floats, int], float],
) -> Floats:
    """A filter's `mse` in `rounds`. The result is shorter if the filter cannot reach them all."""
    period, last = information.period, min(int(rounds[-1]), _MOST_FILTER_STEPS)
    wanted, found, cycle, before = set(rounds.tolist()), [], [], state
    for k, gained in islice(enumerate(information.each_round()), first, last + 1):
        if not np.isfinite(state := advance(state, gained)).all():
            break
        if k in wanted:
            found.append(mse(state, k))
        if period:
            cycle.append(state)
        if len(cycle) == period > 0:
            sizes = np.sqrt(np.abs(np.diagonal(state, axis1=-2, axis2=-1)))
            if (np.abs(state - before) <= _SETTLED * sizes[..., None] * sizes[..., None, :]).all():
                errors = np.array([mse(each, k) for each in cycle])  # later cycles repeat this one
                return np.concatenate([found, errors[(rounds[len(found) :] - first) % period]])
            before, cycle = state, []
    return np.array(found)


def _walk_mse_closed_form(gained: Floats, variance: float, counts: Ints) -> Floats:
    """The Kalman filter's MSE after `counts` rounds that each bring the information `gained`."""
    if np.isnan(_trace_of_inverse(gained[None], np.zeros(1, dtype=np.int64))[0]):
        return np.zeros(0)
    values = np.linalg.eigvalsh(gained)
    rate = 2 * np.arcsinh(np.sqrt(variance * values) / 2)
    errors = np.sinh(rate) / np.tanh(rate * counts[:, None]) / values - variance / 2
    return errors.sum(axis=1)


def _trace_of_inverse(information: Floats, rounds: Ints) -> Floats:
    """The trace of each inverse, or NaN if singular. The tolerance for that grows with `rounds`."""
    information = np.nan_to_num(information, nan=0, posinf=0, neginf=0)
    scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(information / scale[:, :, None] / scale[:, None, :])
    regular = values[:, :1] > ROUNDING * (information.shape[-1] + rounds[:, None])
    values = np.where(regular, values, np.nan)
    return ((vectors / scale[:, :, None]) ** 2 / values[:, None, :]).sum(axis=(1, 2))
