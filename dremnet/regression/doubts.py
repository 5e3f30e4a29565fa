"""Reasons to doubt a fit, as caveats, and reasons to give none, as errors."""

import numpy as np

from dremnet.coordinator.record.schema import Diagnostics, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.drem.extensions import MixingSettings
from dremnet.regression.fit import Site

MAX_CONDITION = 1e8  # beyond this, rounding reaches the sixth digit
_AGREED = 1e-6  # of a coefficient


def data_caveats(summary: Summary, sites: list[Site]) -> list[str]:
    """What the sensors doubt about their files, each sentence once."""
    who: dict[str, list[str]] = {}
    for sensor, notes in summary.get("site_notes", {}).items():
        for caveat in notes["caveats"]:
            who.setdefault(caveat, []).append(sites[int(sensor) - 1].file)
    return [f"{list_some(files, ', ')}: {caveat}" for caveat, files in who.items()]


def common_units(summary: Summary, sites: list[Site]) -> list[str]:
    notes = summary.get("site_notes", {})
    said = {
        site.file: notes[str(sensor)]["units"] if str(sensor) in notes else []
        for sensor, site in enumerate(sites, 1)
        if site.rows_used and "rows_missing" in summary["sites"][str(sensor)]  # it read a file
    }
    first, units = next(iter(said.items()), ("", []))
    for file, others in said.items():
        if apart := set(units) ^ set(others):
            raise InputError(
                f"Only in one of {first} and {file}: {min(apart)} "
                "Write that column alike at every site."
            )
    return units


def noise_caveats(sites: list[Site]) -> list[str]:
    odd = [site.file for site in sites if site.stands_out]
    doubt = (
        f"The residuals are far larger at {list_some(odd, ', ')} than elsewhere, so the standard "
        'errors may mislead. --errors robust (source.errors = "robust") allows for that.'
    )
    return [doubt] if odd else []


def disagreement_caveats(estimates: Floats) -> list[str]:
    spread, size = np.ptp(estimates, axis=0), np.abs(estimates).max(axis=0)
    # A coefficient that is 0 but for rounding has no size to compare with.
    apart = (spread > _AGREED * size) & (spread > 1e-12 * size.max())
    if not apart.any():
        return []
    gap = (spread[apart] / size[apart]).max()
    return [f"The sensors still differ by up to {gap:.2g} of a coefficient."]


def excitation_caveats(
    scenario: Scenario, diagnostics: list[Diagnostics], estimates: Floats
) -> list[str]:
    """Estimators other than least squares share no information, so each site is judged alone."""
    kind = scenario.estimator.kind
    collinear = all(site["own_condition"][0] > MAX_CONDITION for site in diagnostics)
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


def require_well_conditioned(diagnostics: Diagnostics, names: list[str]) -> None:
    (condition,) = diagnostics["condition"]
    if condition <= MAX_CONDITION:
        return
    direction = np.abs(diagnostics["weakest_direction"])
    involved = [name for name, part in zip(names, direction, strict=True) if part > 1e-4]
    if len(involved) == 1:
        raise InputError(f"'{involved[0]}' is 0 in every complete row. Leave it out.")
    how = "collinear" if condition > 1e13 else f"ill-conditioned (condition {condition:.1g})"
    raise InputError(
        f"The regressors are {how}: each of {', '.join(involved)} is all but a combination of the "
        "others, so their coefficients cannot be told apart. Leave one out, or centre the columns."
    )
