"""What a summary says of the spread of a study's trials, and where their band is withheld."""

import math

import numpy as np

from dremnet.coordinator.metrics.band import band, has_heavy_tails, quartiles
from dremnet.coordinator.metrics.rare_faults import OutageErrors, outage_errors, trials_for_band
from dremnet.coordinator.record.schema import Quartiles, Steady, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Mask
from dremnet.simulator.totals import Totals

_MARGIN = 1.3  # The advised number of trials is raised, as the next study estimates it anew.


@np.errstate(all="ignore")
def describe_spread(scenario: Scenario, totals: Totals, steady: int) -> tuple[Summary, Mask]:
    """The summary's keys on the trials' spread, and a mask of the recorded rounds with no band.

    `steady` is how many of the last rounds are also averaged, or 0.
    """
    last, v1, v2 = np.concatenate(totals.by_trial).T
    *parts, mean_square = totals.errors.T / totals.trials
    rounds, mse, summary = totals.sampled_rounds, np.sum(parts, axis=0), Summary()
    added = OutageErrors(*np.zeros((3, len(rounds))))
    if totals.trials > 1 and np.isfinite(last).all():
        added = outage_errors(scenario, rounds, mse)
        lower, median, upper = quartiles(last).tolist()
        summary["mse_quartiles"] = Quartiles(lower=lower, median=median, upper=upper)
        summary["heavy_tails"], summary["trials_for_band"] = _judge(last, added, 1)
    if steady:
        summary["steady"] = _describe_steady(steady, v1, v2, added)
    # Heavy tails inflate the variance, as `_judge` explains.
    variance = np.maximum(mean_square - mse**2, 0) * (not has_heavy_tails(last))
    needed = trials_for_band(added, variance, totals.trials)
    is_too_rare = needed[totals.is_recorded] > 0
    return summary, is_too_rare | summary.get("heavy_tails", False)


def _judge(trial_mse: Floats, added: OutageErrors, rounds: int) -> tuple[bool, int]:
    """Whether trials' MSEs over the last `rounds` are heavy-tailed, and the trials a band needs.

    Heavy tails that outages explain are not reported, as enough trials then give a valid band.
    Their variance is not counted as noise, or else the one trial that met an outage would make
    the noise seem so large that outages would look negligible beside it.
    """
    added, variance = OutageErrors(*(each[-rounds:].mean() for each in added)), trial_mse.var()
    is_heavy = has_heavy_tails(trial_mse)
    is_explained = is_heavy and bool(added.explain(variance))
    needed = trials_for_band(added, variance * (not is_explained), len(trial_mse))
    return is_heavy and not is_explained, math.ceil(_MARGIN * needed / 10) * 10


def _describe_steady(rounds: int, v1: Floats, v2: Floats, added: OutageErrors) -> Steady:
    """The steady figures, from each trial's mean V1 and V2 over the last `rounds`.

    Rounds are correlated and trials are not, so the band comes from the spread of those means.
    """
    mse = v1 + v2
    low, high = band(mse.mean(), np.square(mse).mean(), len(mse))
    heavy_tails, needed = _judge(mse, added, rounds)
    return Steady(
        rounds=rounds,
        mse=float(mse.mean()),
        mse_low=None if heavy_tails or needed else float(low),
        mse_high=None if heavy_tails or needed else float(high),
        mse_median=float(np.median(mse)),
        v1=float(v1.mean()),
        v2=float(v2.mean()),
        heavy_tails=heavy_tails,
        trials_for_band=needed,
    )
