"""The spread of the MSE over trials: its quartiles, and its 95% band if that can be trusted."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats

# Student's quantile at 97.5% as a series in 1 / (degrees of freedom), to 0.1% from 3 trials on
_T_QUANTILE_SERIES = (1.959964, 2.372271, 2.822499, 2.555850, 1.589534, 1.0)
_FEWEST_TO_JUDGE = 10
_MEAN_OVER_MEDIAN = 6.0  # for the square of a Gaussian, this ratio is 2.2
_DRAWS = {"topology": "random graphs", "motion": "motion", "initial": "initial estimates"}


@np.errstate(all="ignore")
def band(mean: Floats, mean_square: Floats, trials: int) -> tuple[Floats, Floats]:
    """The 95% band: from mean / (1 + u) to mean (1 + u + u²), for Student's relative margin u.

    Trials that miss the rare large errors have both a low mean and a low spread. The term u² is
    about what a gamma distribution's skew calls for, and the factor 1 + 5 / trials makes up for
    what few trials hide of the spread.
    """
    if trials == 1:
        return mean, mean
    variance = np.clip(np.nan_to_num((mean_square / mean**2 - 1) / (trials - 1), nan=1), 0, 1)
    quantile = np.polyval(_T_QUANTILE_SERIES[::-1], 1 / (trials - 1))
    margin = quantile * (1 + 5 / trials) * np.sqrt(variance)
    return mean / (1 + margin), mean * (1 + margin + margin**2)


@np.errstate(all="ignore")
def has_heavy_tails(trial_mse: Floats) -> bool:
    """Whether a few trials dominate the mean, so that further trials might multiply it."""
    if len(trial_mse) < _FEWEST_TO_JUDGE:
        return False
    mean, root = trial_mse.mean(), np.sqrt(len(trial_mse))
    # Many trials can support a mean far above the median, but the largest gets a tighter limit.
    is_lopsided = mean > _MEAN_OVER_MEDIAN * np.median(trial_mse)
    # Both limits on the largest trial are empirical, and are set for few false alarms.
    return bool(trial_mse.max() > (1.2 if is_lopsided else 2.2) * root * mean)


def no_band_text(figures: Mapping[str, Any]) -> str | None:
    """Why a summary, its steady part or a comparison's row has no band, if one was withheld."""
    if needed := figures.get("trials_for_band"):
        return (
            "There is no 95% band, as outages that few trials meet make up much of the error. The "
            f"true MSE may be far from this one. A band takes about {needed:,} trials."
        )
    if figures.get("heavy_tails"):
        return (
            "A few trials make up much of the MSE. With tails this heavy no band can be trusted, "
            "and the true MSE may be far larger. The median tells what a typical trial does."
        )
    return None


@np.errstate(all="ignore")
def quartiles(trial_mse: Floats) -> Floats:
    """The lower quartile, the median and the upper quartile."""
    return np.quantile(trial_mse, [0.25, 0.5, 0.75])


def rank_key(row: Mapping[str, Any], measure: str = "mse") -> tuple[int, float]:
    """The sort key of a comparison's row. A variant with more diverged trials ranks lower."""
    return row.get("diverged_trials", 0), np.inf if row[measure] is None else row[measure]


def shared_text(scenario: Scenario) -> str | None:
    """The note for a study whose trials share a random draw, or None if they share none."""
    if not (shared := " and ".join(f"the {_DRAWS[draw]}" for draw in scenario.shared_draws)):
        return None
    return (
        f"The trials share {shared}, so their figures hold for this one draw. Set "
        f"independent = {json.dumps([*scenario.independent, *scenario.shared_draws])} to draw anew."
    )


def left_out_text(summary: Summary) -> str | None:
    """What to say of the trials that diverged, if the others went on."""
    if not (diverged := len(summary.get("diverged_trials", ()))):
        return None
    return (
        f"{diverged:,} of {diverged + summary['trials']:,} trials diverged. These figures are "
        f"those of the other {summary['trials']:,}, so they flatter the estimator."
    )
