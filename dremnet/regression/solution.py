"""A fit's coefficients and standard errors, for each site, and what casts doubt on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dremnet.coordinator.metrics import sites as reports
from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import InputError
from dremnet.node.data.files import own_terms
from dremnet.node.estimators import factors, site_fits
from dremnet.node.estimators.results import Precision
from dremnet.regression import doubts
from dremnet.regression.fit import Fit as Fit
from dremnet.regression.fit import Site
from dremnet.regression.standard_errors import Design, Errors

_SAME_ERRORS = 0.01  # standard errors further apart show that the information has not mixed


class Solution:
    """The `values` and `errors` of the coefficients, as [site, term]."""

    def __init__(self, scenario: Scenario, said: Sites, sites: list[Site], theta: Floats) -> None:
        self._scenario, self._said, self._sites = scenario, said, sites
        source: Mapping[str, Any] = scenario.resolved["source"]
        self._kind, best = source.get("errors", "classical"), reports.best_informed(said)
        self.precision = said[best].precision if best else reports.mean_precision(said)
        self.residual = reports.total_residual(site.counts for site in said.values() if site.counts)
        self.own: Mask = own_terms(source) if "per_site" in source else np.zeros(len(theta), bool)
        self._centre = np.array(source["centre"]) if "centre" in source else None
        self._rows = sum(site.rows_used for site in sites)
        self._measured = [i for i, site in enumerate(sites) if site.rows_used]
        # The sums of the sites that gave them for just the rows that are in the answer
        self._sums = {
            i: site.sums
            for i, site in enumerate(said.values())
            if site.sums and site.counts and 0 < site.counts.rows_used == site.counts.rows_taken
        }
        self._by_site = np.array([sums.factor for sums in self._sums.values()])
        self.values = np.tile(np.where(self.own, np.nan, theta), (len(sites), 1))
        self.errors, self.freedom = np.full_like(self.values, np.nan), 0
        if self.own.any() and self._sums:
            self.values[list(self._sums)] = site_fits.with_own_terms(self._by_site, self.own, theta)
        if self._centre is not None:
            self.values[:, 0] -= (self.values[:, 1:] if self.own[0] else theta[1:]) @ self._centre

    def judge(self) -> list[str]:
        """Work out the standard errors, and say what casts doubt on them or why there are none."""
        if not (precision := self.precision):
            return []
        estimator, caveats = self._scenario.estimator, list[str]()
        design = self._design() if self._sums else None
        is_whole = list(self._sums) == self._measured
        if design and self.own.any():
            caveats += self._leave_out_undetermined(design)
            common = design.width - int((~self.own).sum())
            if is_whole and common < design.width:
                self._require_common_terms(design, common)
        else:
            doubts.require_well_conditioned(precision, self._scenario.parameter_names)
        if not self._has_mixed():
            return ["There are no standard errors, as the sensors differ on them."]
        if estimator.forgetting < 1 or self._rows <= (design.width if design else len(self.own)):
            return caveats
        is_weighted = estimator.weighting != "equal"
        if self._kind == "classical" and not self.own.any():
            self._take_classical(precision, design if is_whole and not is_weighted else None)
        elif is_weighted:
            return [f"There are no standard errors, as {self._kind} ones are for equal weighting."]
        elif not (design and is_whole and (errors := self._errors_of_kind(design))):
            return [*caveats, doubts.NO_ERRORS[self._kind]]
        else:
            self._take(design, errors)
        if is_weighted:
            return caveats
        if self._kind == "classical":
            counts = filter(None, (site.counts for site in self._said.values()))
            caveats += doubts.of_noise(self._sites, any(c.rows_waiting is not None for c in counts))
        if design and design.rows > design.width and _is_regular(design):
            caveats += self._of_model(design)
        return caveats

    def _design(self, own: Mask | None = None) -> Design:
        rows = sum(self._sites[i].rows_used for i in self._sums)
        return Design(self._by_site, rows, self.own if own is None else own, self._centre)

    def _has_mixed(self) -> bool:
        said = [site.precision.unit_errors for site in self._said.values() if site.precision]
        is_pooled = reports.best_informed(self._said)
        return bool(is_pooled) or np.allclose(np.array(said), np.array(said[:1]), _SAME_ERRORS, 0)

    def _take_classical(self, precision: Precision, design: Design | None) -> None:
        """The estimator's own precision also knows of weights, and of sites that are gone."""
        self.errors[:] = site_fits.classical_errors(precision, self.residual, self._rows)
        self.freedom = self._rows - len(self.own)
        if self._centre is not None:
            self.errors[:, 0] = design.classical(self.residual).values[0] if design else np.nan

    def _take(self, design: Design, errors: Errors) -> None:
        each = np.append(errors.values, np.nan)[design.places]
        self.errors[:, ~self.own], self.errors[list(self._sums)] = each[0, ~self.own], each
        self.errors[np.isnan(self.values)], self.freedom = np.nan, errors.freedom

    def _errors_of_kind(self, design: Design) -> Errors | None:
        if self._kind == "correlated":
            return self._correlated(design)
        if self._kind == "classical":
            return design.classical(design.residual)
        scores = [
            sums.score_factor for sums in self._sums.values() if sums.score_factor is not None
        ]
        return design.robust(scores) if len(scores) == len(self._sums) else None

    def _correlated(self, design: Design) -> Errors | None:
        scores = [
            site.scores
            for i, site in enumerate(self._said.values())
            if i in self._sums and site.scores
        ]
        return design.correlated(scores) if len(scores) == len(self._sums) else None

    def _of_model(self, design: Design) -> list[str]:
        """Whether the noise is correlated, and whether the sites have offsets of their own."""
        names, caveats = self._scenario.parameter_names, list[str]()
        if any(sums.y_factor is None for sums in self._sums.values()):
            return []  # an older summary
        if design.residual <= 1e-12 * np.hypot.reduce(self._by_site[..., -1].ravel()):
            return []  # the fit is exact, so the residuals are rounding
        correlated, assumed = self._correlated(design), design.classical(design.residual)
        # Unless each site gave its sums, their scores are not those of their own fit.
        if correlated and self._kind != "correlated" and design.rows > 0.99 * self._rows:
            assumed = self._errors_of_kind(design) or assumed
            caveats += doubts.of_correlation(design, assumed, correlated, names)
        if (
            self._scenario.resolved["source"]["intercept"]
            and not self.own[0]
            and len(self._sums) > 1
        ):
            apart = self._design(self.own | (np.arange(len(names)) == 0))
            if apart.rows > apart.width and _is_regular(apart):
                caveats += doubts.of_offsets(design, apart, np.flatnonzero(~self.own)[1:], names)
        return caveats

    def _leave_out_undetermined(self, design: Design) -> list[str]:
        caveats = []
        for i, places in zip(self._sums, design.places, strict=True):
            if (places == design.width).any():
                self.values[i, self.own] = np.nan
                caveats.append(f"The rows of {self._sites[i].file} do not determine its own terms.")
        return caveats

    def _require_common_terms(self, design: Design, first: int) -> None:
        """What is left of them when the sites' own terms have explained all that they can."""
        scaled = factors.scale_columns(design.r)[0][first:, first:]
        _, sigma, vt = np.linalg.svd(scaled)
        names = np.array(self._scenario.parameter_names)[~self.own][np.abs(vt[-1]) > 1e-4]
        if sigma[-1] * doubts.MAX_CONDITION < 1:
            raise InputError(
                f"The regressors are collinear: within each site, {', '.join(names)} "
                "cannot be told from the other terms. Leave one out, or drop --per-site."
            )


def _is_regular(design: Design) -> bool:
    scaled = factors.scale_columns(design.r)[0]
    return bool(np.abs(np.diagonal(scaled)).min() * doubts.MAX_CONDITION > 1)
