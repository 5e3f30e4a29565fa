"""The MSE that a scenario will reach: simulated, extended if the rounds are many, and judged."""

import threading
from dataclasses import dataclass, replace

import numpy as np

from dremnet.coordinator.metrics.band import band
from dremnet.coordinator.metrics.divergence import overflow_round
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.drift import Jumps, Walk
from dremnet.diagnosis.examination import Examination
from dremnet.diagnosis.findings import LOOK_FURTHER, Finding, error, ok, warning
from dremnet.diagnosis.signals import Signals
from dremnet.diagnosis.work import Extent, affordable
from dremnet.display.scene.labels import count, rough
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import DivergenceError
from dremnet.node.model.truth import Truth
from dremnet.node.protocol.settings import time_step
from dremnet.simulator.simulation import Study, simulate_scenario

_SAMPLES = 200
_SETTLING = 200  # rounds simulated after the data ends, as a run goes on until the sensors agree
_LEAST_TO_EXTEND = 40  # A curve of fewer rounds is neither extended nor judged to be flat.
_SETTLED = 0.1  # A flat curve above this share of the initial MSE may only be slow to fall.
_FLAT, _STEEP = 1.15, 10  # An MSE is flat if it falls by less, and steep if by more, than this.
_UNSURE = 2  # The MSE is unsure if the top of its band is this many times as large.
# Limits on the final MSE, as shares of the idle error: that of estimates that never move.
_STALLED, _SLOW, _WELL = 0.5, 0.1, 0.01
_NEGLIGIBLE = 1e-16  # An MSE under this share of |θ|² is rounding.
_IDLE_TRIALS, _MOST_IDLE_ROUNDS = range(16), 10_000
_FALLING = 1.25  # An error still falls if the last quarter of the rounds lowers it by this factor.
_REGROWN = 4  # An error has grown again if it ends at this many times its least level.


@dataclass(frozen=True, eq=False)
class Forecast:
    scenario: Scenario  # For data files, its θ is their pooled fit.
    extent: Extent  # what was simulated
    last_round: int  # of the scenario
    rounds: Ints  # from 0, and beyond the extent if the curve was extended
    mse: Floats
    high: float  # the top of the 95% band, where the simulation ended
    diverged: int | None = None  # the round in which the estimates ran away
    median: float | None = None  # the median trial's MSE, if a few trials make up the mean

    @property
    def is_whole(self) -> bool:
        """The curve reaches the scenario's last round."""
        return bool(self.rounds[-1] == self.last_round)

    @property
    def final(self) -> float:
        return float(self.mse[-1])

    @property
    def has_converged(self) -> bool:
        """Whether the final MSE is no more than rounding."""
        return self.final <= _NEGLIGIBLE * _size(self.scenario)

    @property
    def last_event(self) -> int:
        """The last round in which a fault begins or ends, or θ jumps. No trend predicts these."""
        faults, drift = self.scenario.faults, self.scenario.drift
        events = [edge for fault in faults for edge in (fault.span.start, fault.span.stop)]
        events += drift.rounds if isinstance(drift, Jumps) else []
        return max((k for k in events if k <= self.last_round), default=0)

    def level(self, until: float, since: float | None = None) -> float:
        """The median MSE in the rounds from `since` to `until`. By default `since` is `until`/2."""
        since = until / 2 if since is None else since
        recent = self.mse[(self.rounds > since) & (self.rounds <= until)]
        return float(np.median(recent)) if len(recent) else np.nan

    def has_stopped_falling(self) -> bool:
        """Whether the curve is flat over its second half, or has been since a steep fall ended."""
        k = self.extent.rounds
        if k < _LEAST_TO_EXTEND:
            return False
        end = self.level(k, since=0.75 * k)
        if self.level(k / 2, since=k / 4) < _FLAT * end:  # For an error of 1/k, the ratio is 2.3.
            return True
        before = self.level(0.75 * k, since=0.6 * k)
        return before < _FLAT * end and self.level(0.4 * k, since=0.3 * k) > _STEEP * before


def make_forecast(exam: Examination, signals: Signals) -> Forecast | None:
    """Simulate what the budget allows and note the prediction. Return None if too little fits."""
    scenario, diagnosis, budget = exam.scenario, exam.diagnosis, exam.budget
    if not scenario.theta:
        scenario = load_scenario(scenario, {"theta": signals.fit()})
    settling = _SETTLING if scenario.settle is None else scenario.settle
    last = scenario.rounds or signals.rounds + settling
    # If rows were left unread, the fit of those that were read cannot serve as θ in later rounds.
    lacks_rows = signals.from_files and not signals.ended and signals.rounds != scenario.rounds
    wanted = signals.rounds if lacks_rows else last
    extent = affordable(scenario, wanted, budget.simulation, budget.trials, budget.stretch)
    if extent.rounds < min(last, 2):
        return None
    forecast = simulate_briefly(scenario, extent, last)
    if not signals.from_files and forecast.last_event <= extent.rounds / 8:
        is_stuck = exam.pull == 0 and signals.complete
        forecast = _extend(forecast, diagnosis.decay_exponent, is_stuck)
    diagnosis.rounds_examined["simulation"], diagnosis.trials = extent.rounds, extent.trials
    diagnosis.extrapolated = bool(forecast.rounds[-1] > extent.rounds)
    diagnosis.rounds, diagnosis.predicted = forecast.rounds, forecast.mse
    diagnosis.heavy_tails = forecast.median is not None
    overflows = forecast.diverged and not np.isfinite(forecast.final)
    if forecast.is_whole and not (overflows or diagnosis.heavy_tails):
        diagnosis.predicted_mse = forecast.final
    return forecast


def simulate_briefly(scenario: Scenario, extent: Extent, last_round: int) -> Forecast:
    changes = {"rounds": extent.rounds, "record_every": -(-extent.rounds // _SAMPLES)}
    short = load_scenario(scenario, changes)
    try:
        run = simulate_scenario(short, Study(extent.trials), Observer(), stop=threading.Event())
    except DivergenceError as overflow:
        ends, mse = np.array([0, extent.rounds]), np.array([np.nan, np.inf])
        k = overflow_round(str(overflow)) or extent.rounds
        return Forecast(scenario, extent, last_round, ends, mse, np.inf, k)
    mse = np.where(np.isnan(run.mse), np.inf, run.mse)
    # A falling step size may yet bring back estimates that ran away in the first rounds.
    diverged = run.diverged if extent.rounds == last_round or np.isinf(mse[-1]) else None
    # The band's upper edge serves as a rough margin even where the run withholds it.
    high = float(band(mse[-1], np.square(run.trial_mse).mean(), extent.trials)[1])
    is_unsure = run.summary.get("heavy_tails") and high > _UNSURE * mse[-1]
    median = run.mse_median if is_unsure else None
    return Forecast(scenario, extent, last_round, run.rounds, mse, high, diverged, median)


def _extend(forecast: Forecast, exponent: float | None, is_stuck: bool) -> Forecast:
    """Extend the curve as k^-exponent, as theory says, if the simulation already falls so.

    `is_stuck` says that some sensors cannot adapt, so their error will stay.
    """
    k, exponent = forecast.extent.rounds, 0.0 if is_stuck else exponent
    if forecast.is_whole or forecast.diverged or exponent is None or k < _LEAST_TO_EXTEND:
        return forecast
    measured = np.log2(np.divide(forecast.level(k / 4), forecast.level(k))) / 2
    if exponent:
        agrees = abs(measured - exponent) <= 0.03 + 0.3 * exponent
    else:
        has_settled = is_stuck or forecast.level(k) <= _SETTLED * forecast.mse[0]
        agrees = abs(measured) <= 0.2 and has_settled
    if not agrees:
        return forecast
    later = np.unique(np.geomspace(k + 1, forecast.last_round, _SAMPLES).round().astype(np.int64))
    mse = forecast.level(k) * (later / (0.75 * k)) ** -exponent
    return replace(
        forecast, rounds=np.append(forecast.rounds, later), mse=np.append(forecast.mse, mse)
    )


def judge(exam: Examination, forecast: Forecast) -> Finding:
    """The verdict on the MSE: it diverges, grows, stalls, settles at a floor, or falls."""
    diagnosis, has_truth = exam.diagnosis, bool(exam.scenario.theta)
    if forecast.diverged:
        is_finite = np.isfinite(forecast.final)
        return error(
            f"The estimator is unstable: a simulation diverged in round {forecast.diverged:,}. "
            + (_account(forecast, has_truth) if is_finite else "Its error overflows.")
        )
    account, idle = _account(forecast, has_truth), _idle_error(forecast)
    share = 0.0 if forecast.has_converged else np.divide(forecast.final, idle)
    is_determined = has_truth or diagnosis.rank == exam.scenario.dimension
    if forecast.is_whole and share <= _WELL and is_determined:
        _overrule(exam.findings["excitation"])
    if share > _STALLED:
        what = "grows" if share > 1.1 else "barely falls"
        # Estimates that start next to θ can hardly improve, and noise alone can make them worse.
        near = _WELL * _size(forecast.scenario)
        if idle <= near and (not idle or forecast.final <= near):
            return warning(f"The estimates start next to θ, and the error {what}. {account}")
        if forecast.is_whole:
            return error(f"The error {what}. {account}")
        return warning(f"So far the error {what}. {account}", serious=True)
    least = np.nanmin([forecast.level(k) for k in np.geomspace(1, forecast.rounds[-1], 30)])
    if not forecast.has_converged and least * _REGROWN < forecast.final:
        message = f"The error falls to {rough(least)}, and then grows again. {account}"
        return warning(message, serious=True)
    if share > _SLOW:
        return warning(f"The error is slow to fall. {account}", serious=forecast.is_whole)
    if forecast.last_event > forecast.extent.rounds:
        return warning(f"A fault or a jump comes after the rounds that were simulated. {account}")
    if forecast.has_converged:
        return ok(account)
    k = forecast.extent.rounds
    floor = forecast.level(k, since=0.75 * k)
    if diagnosis.decay_exponent == 0:  # Theory says that there is a floor.
        if forecast.level(0.75 * k, since=k / 2) <= _FALLING * floor:
            return warning(f"The error settles at a floor of about {rough(floor)}. {account}")
        return warning(f"The error is still falling, but towards a floor. {account}")
    if forecast.has_stopped_falling():
        message = f"The error has stopped falling, at a floor of about {rough(floor)}."
        return warning(f"{message} {account}")
    if diagnosis.heavy_tails:
        return warning(f"The error has heavy tails. {account}")
    return ok(account)


def _overrule(findings: list[Finding]) -> None:
    """Turn theory's errors into warnings, as the simulation has done well in spite of them."""
    for place, finding in enumerate(findings):
        if finding.severity == "error":
            message = f"{finding.message} Even so, the error gets small in this run."
            findings[place] = finding._replace(severity="warning", message=message)


def _size(scenario: Scenario) -> float:
    return float(np.square(scenario.theta or [0]).sum(axis=-1).mean())


def _idle_error(forecast: Forecast) -> float:
    scenario = forecast.scenario
    initial, drift, k = float(forecast.mse[0]), scenario.drift, int(forecast.rounds[-1])
    if isinstance(drift, Walk):
        return initial + drift.variance * scenario.dimension * time_step(k, scenario.exchanges)
    if drift:
        at = np.array([min(k, _MOST_IDLE_ROUNDS) if drift.kind == "linear" else k])
        truth = Truth(scenario.setup(_IDLE_TRIALS)).in_rounds(at)[0]
        errors = (scenario.initial_estimates()[:, None] - truth)[scenario.sound]
        return max(initial, float(np.square(errors).sum(axis=-1).mean()))
    return initial


def _account(forecast: Forecast, has_truth: bool) -> str:
    (k, trials, _), last = forecast.extent, forecast.last_round
    simulated = forecast.mse[forecast.rounds <= k]
    what = "MSE" if has_truth else "MSE from the pooled fit"
    account = (
        f"In {count(trials, 'simulated trial')} the {what} goes from {rough(simulated[0], 3)} to "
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
