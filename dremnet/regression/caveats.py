"""The warnings that are stored with a fit. What would make it wrong is in `refusals`."""

import math
from statistics import NormalDist

import numpy as np

from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.drem.extensions import MixingSettings
from dremnet.regression.fit import Site
from dremnet.regression.refusals import MAX_CONDITION
from dremnet.regression.standard_errors import Design, Errors, t_quantile

_MAX_SPREAD = 1e-6  # between sensors that agree, relative to a coefficient
_SIGNIFICANCE = 2e-3  # of each check, for each fit
_MAX_ERROR_RATIO = 1.5  # of correlated standard errors to those that are printed
_MAX_SHIFT = 0.2  # of a coefficient, by the sites' offsets
NO_ERRORS = {
    "classical": "There are no standard errors, as terms for each site need the sums of each, and "
    "one is down or cut off.",
    "robust": "There are no standard errors, as robust ones need each site to read all its rows "
    "again, and one is down, cut off or on a live feed.",
    "correlated": "There are no standard errors, as correlated ones need four stretches of rows "
    "and the sums of every site. Either the rows are too few, or a site is down or cut off.",
}


def of_data(summary: Summary, sites: list[Site], excluded: set[int]) -> list[str]:
    """The sensors' warnings about their files, each sentence once."""
    who: dict[str, list[str]] = {}
    for sensor, notes in summary.get("site_notes", {}).items():
        site = sites[int(sensor) - 1]
        for caveat in notes["caveats"] if int(sensor) not in excluded else ():
            who.setdefault(caveat, []).append(site.file)
    return [f"{list_some(files, ', ')}: {caveat}" for caveat, files in who.items()]


def of_correlation(
    design: Design, assumed: Errors, correlated: Errors, names: list[str]
) -> list[str]:
    ratios, nu = correlated.values / assumed.values, correlated.freedom
    # With independent noise, a ratio's square is χ²/ν. Its quantile is Wilson and Hilferty's.
    z = NormalDist().inv_cdf(1 - _SIGNIFICANCE / len(ratios))
    critical_value = (1 - 2 / (9 * nu) + z * math.sqrt(2 / (9 * nu))) ** 1.5
    if not ratios.max() > max(_MAX_ERROR_RATIO, critical_value):
        return []
    factor = float(f"{ratios.max():.2g}")
    name = names[np.argwhere(design.places == ratios.argmax())[0, 1]]
    return [
        f"The standard errors that were asked for are too small, by a factor of up to {factor:g} "
        f"(for {name}), as the residuals are correlated or differ in size. Without --errors "
        "(source.errors in a scenario), they allow for that."
    ]


def of_offsets(design: Design, apart: Design, terms: Ints, names: list[str]) -> list[str]:
    """Warn if the sites' offsets move a common coefficient, by Hausman's test of the `terms`.

    `apart` is the `design` with an intercept for each site.
    """
    if not len(terms):
        return []
    here, there = design.places[0, terms], apart.places[0, terms]
    pooled, within = design.coefficients()[here], apart.coefficients()[there]
    errors = apart.classical(apart.residual).values[there]
    # Without offsets, the two fits differ by less than `errors` would suggest. The factor from
    # Student's t allows for errors that are estimated from few rows.
    critical_value = (
        NormalDist().inv_cdf(1 - _SIGNIFICANCE / len(terms))
        * t_quantile(apart.rows - apart.width)
        / 1.96
    )
    moves = np.abs(pooled - within)
    is_moved = (moves > critical_value * errors) & (moves > _MAX_SHIFT * np.abs(within))
    if not is_moved.any():
        return []
    j = np.argmax(is_moved * moves / np.maximum(errors, 1e-16 * moves + 1e-300))
    return [
        f"The sites have offsets of their own, which move the coefficient of {names[terms[j]]} "
        f"from {within[j]:.3g} to {pooled[j]:.3g}. --per-site intercept (source.per_site = "
        '["intercept"]) gives each site its own.'
    ]


def of_disagreement(estimates: Floats) -> list[str]:
    spread, size = np.ptp(estimates, axis=0), np.abs(estimates).max(axis=0)
    # A coefficient that is 0 but for rounding has no size to compare with.
    apart = (spread > _MAX_SPREAD * size) & (spread > 1e-12 * size.max())
    if not apart.any():
        return []
    gap = (spread[apart] / size[apart]).max()
    return [f"The sensors still differ by up to {gap:.2g} of a coefficient."]


def of_excitation(scenario: Scenario, sites: Sites, estimates: Floats) -> list[str]:
    """Caveats for an estimator that shares no information, so each site is judged alone."""
    kind = scenario.estimator.kind
    collinear = all(
        site.spread and site.spread.own_condition > MAX_CONDITION for site in sites.values()
    )
    if (
        collinear
        and isinstance(scenario.estimator.settings, MixingSettings)
        and is_built_in(ESTIMATORS[kind])
    ):
        raise InputError(
            f"The regressors are collinear at every site, so {kind} learns nothing. Leave one out, "
            "or use least squares, which needs full rank only of all sites together."
        )
    if np.array_equal(estimates, scenario.initial_estimates()[: len(estimates)]):
        return ["No estimate moved from its initial value."]
    text = f"No site alone determines the coefficients, so {kind} may not have reached them yet."
    return [text] if collinear else []
