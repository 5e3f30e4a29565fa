"""Reasons to doubt a fit, as caveats, and reasons to give none, as errors."""

import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from dremnet.coordinator.metrics.sites import Sites, unit_sentences
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import is_built_in
from dremnet.node.data.rows.terms import is_same_step
from dremnet.node.data.tables.columns import quantity_name
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.drem.extensions import MixingSettings
from dremnet.node.estimators.results import Precision
from dremnet.node.protocol.messages import ColumnRead
from dremnet.regression.fit import Site
from dremnet.regression.standard_errors import Design, Errors, t_quantile

MAX_CONDITION = 1e8  # beyond this, rounding reaches the sixth digit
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
    """What the sensors doubt about their files, each sentence once."""
    who: dict[str, list[str]] = {}
    for sensor, notes in summary.get("site_notes", {}).items():
        site = sites[int(sensor) - 1]
        for caveat in notes["caveats"] if int(sensor) not in excluded else ():
            who.setdefault(caveat, []).append(site.file)
    return [f"{list_some(files, ', ')}: {caveat}" for caveat, files in who.items()]


def require_same_units(columns: Mapping[str, list[ColumnRead]]) -> None:
    """`columns` are by site. A time of day and a duration count alike."""
    units = {
        site: {(c.chosen, c.kind == "date"): c for c in own if c.unit}
        for site, own in columns.items()
    }
    first, known = next(iter(units.items()), ("", {}))
    for site, others in units.items():
        if apart := known.keys() ^ others.keys():
            sentence, *_ = unit_sentences([(known | others)[min(apart)]])
            raise InputError(
                f"Only in one of {first} and {site}: {sentence} "
                "Write that column alike at every site."
            )


def of_names(columns: Mapping[str, list[ColumnRead]]) -> list[str]:
    """A number or a shortened name may select different quantities. Serial numbers may differ."""
    found: dict[str, dict[str, str]] = {}
    for site, own in columns.items():
        for chosen, title, *_ in own:
            if title and not title.isdecimal():
                found.setdefault(chosen, {}).setdefault(
                    quantity_name(title), f"{title!r} in {site}"
                )
    return [
        f"{chosen!r} selects columns of different names: {list_some([*titles.values()], ', ')}. "
        "They are fitted as one quantity. If they are not, choose the columns by their whole "
        "names, and bring them to one unit."
        for chosen, titles in found.items()
        if len(titles) > 1
    ]


def of_steps(columns: Mapping[str, list[ColumnRead]]) -> list[str]:
    """Each site's lags count the steps of its own clock."""
    steps = sorted((c.step, site) for site, own in columns.items() for c in own if c.step)
    if not steps or is_same_step(steps[0][0], steps[-1][0]):
        return []
    return [
        "A lag counts steps of {:.6g} in {}, but of {:.6g} in {}, ".format(*steps[0], *steps[-1])
        + "and both get one coefficient. Bring the sites' rows to the same interval."
    ]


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
        f"The standard errors are too small, by a factor of up to {factor:g} (for {name}), as the "
        "residuals are correlated in time or between sites, or differ in size. --errors correlated "
        '(source.errors = "correlated") allows for that.'
    ]


def of_offsets(design: Design, apart: Design, terms: Ints, names: list[str]) -> list[str]:
    """Hausman's test of the common `terms`, where `apart` has an intercept for each site."""
    if not len(terms):
        return []
    here, there = design.places[0, terms], apart.places[0, terms]
    pooled, within = design.coefficients()[here], apart.coefficients()[there]
    errors = apart.classical(apart.residual).values[there]
    # Without offsets, the difference has less spread than `errors`. With few rows they are unsure.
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


def of_noise(sites: list[Site], has_feeds: bool) -> list[str]:
    odd = [site.file for site in sites if site.stands_out]
    kind = "correlated" if has_feeds else "robust"  # which would need a second reading
    doubt = (
        f"The residuals are far larger at {list_some(odd, ', ')} than elsewhere, so the standard "
        f'errors may mislead. --errors {kind} (source.errors = "{kind}") allows for that.'
    )
    return [doubt] if odd else []


def of_disagreement(estimates: Floats) -> list[str]:
    spread, size = np.ptp(estimates, axis=0), np.abs(estimates).max(axis=0)
    # A coefficient that is 0 but for rounding has no size to compare with.
    apart = (spread > _MAX_SPREAD * size) & (spread > 1e-12 * size.max())
    if not apart.any():
        return []
    gap = (spread[apart] / size[apart]).max()
    return [f"The sensors still differ by up to {gap:.2g} of a coefficient."]


def of_excitation(scenario: Scenario, sites: Sites, estimates: Floats) -> list[str]:
    """Estimators other than least squares share no information, so each site is judged alone."""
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
    doubt = "The regressors are collinear at every site, so the coefficients may be arbitrary."
    return [doubt] if collinear else []


def require_well_conditioned(precision: Precision, names: list[str]) -> None:
    condition = precision.condition
    if condition <= MAX_CONDITION:
        return
    direction = np.abs(precision.weakest_direction)
    involved = [name for name, part in zip(names, direction, strict=True) if part > 1e-4]
    if len(involved) == 1:
        raise InputError(f"'{involved[0]}' is 0 in every complete row. Leave it out.")
    how = "collinear" if condition > 1e13 else f"ill-conditioned (condition {condition:.1g})"
    raise InputError(
        f"The regressors are {how}: each of {', '.join(involved)} is all but a combination of the "
        "others, so their coefficients cannot be told apart. Leave one out, or centre the columns "
        "(source.centre in a scenario)."
    )
