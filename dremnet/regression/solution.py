"""A fit's coefficients and standard errors, for each site."""

from typing import cast

import numpy as np

from dremnet.coordinator.metrics import sites as reports
from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import InputError
from dremnet.node.estimators import factors, site_fits
from dremnet.node.estimators.results import Precision
from dremnet.regression import caveats, refusals
from dremnet.regression.fit import Site
from dremnet.regression.standard_errors import Design, Errors

_SAME_ERRORS = 0.01  # Standard errors further apart show that the information has not mixed.
_ROWS_FOR_CORRELATION = 48  # three for each stretch of time


class Solution:
    """The `values` and `errors` of the coefficients, as [site, term], and the errors' `kind`."""

    def __init__(self, scenario: Scenario, said: Sites, sites: list[Site], theta: Floats) -> None:
        source = cast(Files, scenario.source)
        self._scenario, self._source, self._said, self._sites = scenario, source, said, sites
        self.kind, best = source.errors or "classical", reports.best_informed(said)
        self.precision = said[best].precision if best else reports.mean_precision(said)
        self.residual = reports.total_residual(site.counts for site in said.values() if site.counts)
        self.own: Mask = np.array(source.own_terms)
        self._centre = np.array(source.centre) if source.centre else None
        self._rows = sum(site.rows_used for site in sites)
        self._measured = [i for i, site in enumerate(sites) if site.rows_used]
        # The sums of each site that has them for exactly its rows in the answer.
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
        """Work out the standard errors, and return the caveats. Hopeless regressors are refused."""
        if not (precision := self.precision):
            return []
        estimator, found = self._scenario.estimator, list[str]()
        files = {self._sites[i].file: sums.factor for i, sums in self._sums.items()}
        refusals.require_distinct(files, self._source)
        design = self._design() if self._sums else None
        is_whole = list(self._sums) == self._measured
        if design and self.own.any():
            found += self._leave_out_undetermined(design)
            common = design.width - int((~self.own).sum())
            if is_whole and common < design.width:
                self._require_common_terms(design, common)
        else:
            refusals.require_well_conditioned(precision, self._source.names)
        if not self._has_mixed():
            return ["There are no standard errors, as the sensors differ on them."]
        if estimator.forgetting < 1 or self._rows <= (design.width if design else len(self.own)):
            return found
        is_weighted = estimator.weighting != "equal"
        if self.kind == "classical" and not self.own.any():
            self._take_classical(precision, design if is_whole and not is_weighted else None)
        elif is_weighted:
            return [f"There are no standard errors, as {self.kind} ones are for equal weighting."]
        elif not (design and is_whole and (errors := self._errors_of_kind(design))):
            return [*found, caveats.NO_ERRORS[self.kind]]
        else:
            self.errors, self.freedom = self._by_term(design, errors.values), errors.freedom
        if design and design.rows > design.width and _is_regular(design) and not is_weighted:
            found += self._of_model(design)
        return found

    def _design(self, own: Mask | None = None) -> Design:
        rows = sum(self._sites[i].rows_used for i in self._sums)
        return Design(self._by_site, rows, self.own if own is None else own, self._centre)

    def _has_mixed(self) -> bool:
        said = [site.precision.unit_errors for site in self._said.values() if site.precision]
        is_pooled = reports.best_informed(self._said)
        return bool(is_pooled) or np.allclose(np.array(said), np.array(said[:1]), _SAME_ERRORS, 0)

    def _take_classical(self, precision: Precision, design: Design | None) -> None:
        """Take classical errors from the estimator's precision, which covers absent sites too."""
        self.errors[:] = site_fits.classical_errors(precision, self.residual, self._rows)
        self.freedom = self._rows - len(self.own)
        if self._centre is not None:
            self.errors[:, 0] = design.classical(self.residual).values[0] if design else np.nan

    def _by_term(self, design: Design, values: Floats) -> Floats:
        """Values for the columns of the design, as [site, term]."""
        each, table = np.append(values, np.nan)[design.places], np.full_like(self.values, np.nan)
        table[:, ~self.own], table[list(self._sums)] = each[0, ~self.own], each
        return np.where(np.isnan(self.values), np.nan, table)

    def _errors_of_kind(self, design: Design) -> Errors | None:
        if self.kind == "correlated":
            return self._correlated(design)
        if self.kind == "classical":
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
        """Allow for correlated noise, and look for offsets of the sites."""
        names, found = self._source.names, list[str]()
        if any(sums.y_factor is None for sums in self._sums.values()):
            return []  # The first release did not store y's factor.
        if design.residual <= 1e-12 * np.hypot.reduce(self._by_site[..., -1].ravel()):
            return []  # The fit is exact, so the residuals are only rounding.
        correlated, classical = self._correlated(design), design.classical(design.residual)
        if correlated and not self._source.errors and design.rows >= _ROWS_FOR_CORRELATION:
            # With so few stretches an error can come out too small by chance, so none may shrink.
            # The correction is a ratio, so it also serves where some sites have not sent their
            # sums.
            self.errors *= self._by_term(
                design, np.maximum(correlated.values / classical.values, 1)
            )
            self.kind, self.freedom = "correlated", correlated.freedom
        elif correlated and self._source.errors in ("classical", "robust"):
            assumed = self._errors_of_kind(design) or classical
            if design.rows > 0.99 * self._rows:  # or the scores are not those of their own fit
                found += caveats.of_correlation(design, assumed, correlated, names)
        if self._source.intercept and not self.own[0] and len(self._sums) > 1:
            apart = self._design(self.own | (np.arange(len(names)) == 0))
            if apart.rows > apart.width and _is_regular(apart):
                found += caveats.of_offsets(design, apart, np.flatnonzero(~self.own)[1:], names)
        return found

    def _leave_out_undetermined(self, design: Design) -> list[str]:
        found = []
        for i, places in zip(self._sums, design.places, strict=True):
            if (places == design.width).any():
                self.values[i, self.own] = np.nan
                found.append(f"The rows of {self._sites[i].file} do not determine its own terms.")
        return found

    def _require_common_terms(self, design: Design, first: int) -> None:
        """Refuse common terms that are collinear once the sites' own terms are taken out."""
        scaled = factors.scale_columns(design.r)[0][first:, first:]
        _, sigma, vt = np.linalg.svd(scaled)
        names = np.array(self._scenario.parameter_names)[~self.own][np.abs(vt[-1]) > 1e-4]
        if sigma[-1] * refusals.MAX_CONDITION < 1:
            raise InputError(
                f"The regressors are collinear: within each site, {', '.join(names)} "
                "cannot be told from the other terms. Leave one out, or drop --per-site."
            )


def _is_regular(design: Design) -> bool:
    scaled = factors.scale_columns(design.r)[0]
    return bool(np.abs(np.diagonal(scaled)).min() * refusals.MAX_CONDITION > 1)
