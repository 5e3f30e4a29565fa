"""The verdict on a simulated MSE: it diverges, grows, stalls, settles at a floor, or falls."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.drift import Walk
from dremnet.diagnosis.findings import LOOK_FURTHER, Diagnosis
from dremnet.diagnosis.forecast import Forecast, last_event
from dremnet.display.scene.labels import rough
from dremnet.node.model.truth import Truth
from dremnet.node.protocol.settings import time_step

# Shares of the MSE that the initial estimates would have if they never moved
_STALLED, _SLOW, _WELL = 0.5, 0.1, 0.01
_NEGLIGIBLE = 1e-16  # An MSE under this share of |θ|² is rounding.
_IDLE_TRIALS, _MOST_IDLE_ROUNDS = range(16), 10_000
_FALLING = 1.25  # An error still falls if the last quarter of the rounds lowers it by this factor.
_REGROWN = 4  # An error has grown again if it ends at this many times its least level.


def judge(diagnosis: Diagnosis, scenario: Scenario, forecast: Forecast, has_truth: bool) -> None:
    """Add the verdict on the rate. Without `has_truth`, θ is the pooled fit of the data files."""
    diagnosis.heavy_tails = forecast.median is not None
    prediction = None if diagnosis.heavy_tails else forecast.final
    if forecast.diverged:
        account = "Its error overflows."
        if np.isfinite(forecast.final):
            diagnosis.predicted_mse, account = prediction, _account(forecast, has_truth)
        message = (
            f"The estimator is unstable: a simulation diverged in round {forecast.diverged:,}."
        )
        diagnosis.fail("rate", f"{message} {account}")
        return
    last, idle = forecast.last_round, _idle_error(scenario, forecast)
    is_negligible = has_converged(scenario, forecast)
    share = 0.0 if is_negligible else np.divide(forecast.final, idle)
    # A start next to θ has little to gain, and noise alone can take that away.
    is_near = idle <= _WELL * _size(scenario) and (
        not idle or forecast.final <= _WELL * _size(scenario)
    )
    account = _account(forecast, has_truth)
    if forecast.is_whole:
        diagnosis.predicted_mse = prediction
        if share <= _WELL and (has_truth or diagnosis.rank == scenario.dimension):
            diagnosis.overrule("excitation", "Even so, the error gets small in this run.")
    if share > _STALLED:
        what = "grows" if share > 1.1 else "barely falls"
        if is_near:
            diagnosis.warn(
                "rate", f"The estimates start next to θ, and the error {what}. {account}"
            )
        elif forecast.is_whole:
            diagnosis.fail("rate", f"The error {what}. {account}")
        else:
            diagnosis.warn("rate", f"So far the error {what}. {account}", serious=True)
    elif not is_negligible and (least := _least_level(forecast)) * _REGROWN < forecast.final:
        message = f"The error falls to {rough(least)}, and then grows again. {account}"
        diagnosis.warn("rate", message, serious=True)
    elif share > _SLOW:
        diagnosis.warn("rate", f"The error is slow to fall. {account}", serious=forecast.is_whole)
    elif last_event(scenario, last) > forecast.extent.rounds:
        message = f"A fault or a jump comes after the rounds that were simulated. {account}"
        diagnosis.warn("rate", message)
    elif not is_negligible and (diagnosis.decay_exponent == 0 or forecast.has_stopped_falling()):
        k = forecast.extent.rounds
        floor = forecast.level(k, since=0.75 * k)
        what = f"settles at a floor of about {rough(floor)}"
        if diagnosis.decay_exponent != 0:
            what = f"has stopped falling, at a floor of about {rough(floor)}"
        elif not forecast.level(0.75 * k, since=k / 2) <= _FALLING * floor:
            what = "is still falling, but towards a floor"
        diagnosis.warn("rate", f"The error {what}. {account}")
    elif diagnosis.heavy_tails and not is_negligible:
        diagnosis.warn("rate", f"The error has heavy tails. {account}")
    else:
        diagnosis.confirm("rate", account)


def has_converged(scenario: Scenario, forecast: Forecast) -> bool:
    """Whether the final MSE is no more than rounding."""
    return forecast.final <= _NEGLIGIBLE * _size(scenario)


def _size(scenario: Scenario) -> float:
    return float(np.square(scenario.theta or [0]).sum(axis=-1).mean())


def _idle_error(scenario: Scenario, forecast: Forecast) -> float:
    initial, drift, k = float(forecast.mse[0]), scenario.drift, int(forecast.rounds[-1])
    if isinstance(drift, Walk):
        return initial + drift.variance * scenario.dimension * time_step(k, scenario.exchanges)
    if drift:
        at = np.array([min(k, _MOST_IDLE_ROUNDS) if drift.kind == "linear" else k])
        truth = Truth(scenario.setup(_IDLE_TRIALS)).in_rounds(at)[0]
        errors = (scenario.initial_estimates()[:, None] - truth)[scenario.sound]
        return max(initial, float(np.square(errors).sum(axis=-1).mean()))
    return initial


def _least_level(forecast: Forecast) -> float:
    levels = [forecast.level(k) for k in np.geomspace(1, forecast.rounds[-1], 30)]
    return float(np.nanmin(levels))


def _account(forecast: Forecast, has_truth: bool) -> str:
    (k, trials, _), last = forecast.extent, forecast.last_round
    simulated = forecast.mse[forecast.rounds <= k]
    account = (
        f"In {trials} simulated trial{'s' * (trials > 1)} the MSE"
        f"{'' if has_truth else ' from the pooled fit'} goes from {rough(simulated[0], 3)} to "
        f"{rough(simulated[-1])} by round {k:,}."
    )
    if forecast.median is not None:
        account += (
            " A few trials make up much of that, so the true MSE may be far larger. "
            f"The median trial has {rough(forecast.median)}."
        )
    if k == last:
        return account
    if forecast.is_whole:
        return f"{account} Extrapolated, that is about {rough(forecast.final)} at round {last:,}."
    return f"{account} That does not tell the error at round {last:,}. {LOOK_FURTHER}"
