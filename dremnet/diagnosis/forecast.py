"""The MSE that a scenario will reach: simulated, and extended if its rounds are too many."""

import threading
from dataclasses import dataclass, replace

import numpy as np

from dremnet.coordinator.metrics.band import band
from dremnet.coordinator.metrics.divergence import overflow_round
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.drift import Jumps
from dremnet.diagnosis.work import Extent
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import DivergenceError
from dremnet.simulator.simulation import Study, simulate_scenario

_SAMPLES = 200
_LEAST_TO_EXTEND = 40  # rounds
_SETTLED = 0.1  # A flat curve above this share of the initial MSE may only be slow to fall.
_FLAT, _STEEP = 1.15, 10  # ratios of an earlier level to a later one
_UNSURE = 2  # The MSE is unsure if the top of its band is this many times as large.


@dataclass(frozen=True, eq=False)
class Forecast:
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

    def level(self, until: float, since: float | None = None) -> float:
        """The typical MSE up to this round; without `since`, in the second half of the rounds."""
        since = until / 2 if since is None else since
        recent = self.mse[(self.rounds > since) & (self.rounds <= until)]
        return float(np.median(recent)) if len(recent) else np.nan

    def has_stopped_falling(self) -> bool:
        """Whether the curve is flat, since half its rounds or since a steep fall ended."""
        k = self.extent.rounds
        if k < _LEAST_TO_EXTEND:
            return False
        end = self.level(k, since=0.75 * k)
        if self.level(k / 2, since=k / 4) < _FLAT * end:  # For an error of 1/k, the ratio is 2.3.
            return True
        before = self.level(0.75 * k, since=0.6 * k)
        return before < _FLAT * end and self.level(0.4 * k, since=0.3 * k) > _STEEP * before


def simulate_briefly(scenario: Scenario, extent: Extent, last_round: int) -> Forecast:
    changes = {"rounds": extent.rounds, "record_every": -(-extent.rounds // _SAMPLES)}
    short = load_scenario(scenario, changes)
    try:
        run = simulate_scenario(short, Study(extent.trials), Observer(), stop=threading.Event())
    except DivergenceError as error:
        ends, overflow = np.array([0, extent.rounds]), np.array([np.nan, np.inf])
        k = overflow_round(str(error)) or extent.rounds
        return Forecast(extent, last_round, ends, overflow, np.inf, k)
    mse = np.where(np.isnan(run.mse), np.inf, run.mse)
    # A falling step may yet bring back what ran away in the first rounds.
    diverged = run.diverged if extent.rounds == last_round or np.isinf(mse[-1]) else None
    # The band's upper edge serves as a rough margin even where the run withholds it.
    high = float(band(mse[-1], np.square(run.trial_mse).mean(), extent.trials)[1])
    is_unsure = run.summary.get("heavy_tails") and high > _UNSURE * mse[-1]
    median = run.mse_median if is_unsure else None
    return Forecast(extent, last_round, run.rounds, mse, high, diverged, median)


def extend(forecast: Forecast, exponent: float | None, is_stuck: bool = False) -> Forecast:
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


def last_event(scenario: Scenario, last_round: int) -> int:
    """The last round in which a fault begins or ends or θ jumps. No curve foretells those."""
    events = [edge for fault in scenario.faults for edge in (fault.span.start, fault.span.stop)]
    events += scenario.drift.rounds if isinstance(scenario.drift, Jumps) else []
    return max((k for k in events if k <= last_round), default=0)
