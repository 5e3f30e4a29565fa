"""Standard errors from the sites' sums, and the tests of what they assume.

Every kind is the same sandwich, √diag (X'X)⁻¹ S'S (X'X)⁻¹, and they differ only in S. A term that
is `per_site` has a column of X for each site, as a dummy would.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, cast

import numpy as np

from dremnet.coordinator.metrics import sites as reports
from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.data_source import Files
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.estimators import factors, site_fits

MAX_CONDITION = 1e8  # Beyond this, rounding reaches the sixth digit.
_FEWEST_STRETCHES = 4
_ROWS_FOR_CORRELATION = 48  # three for each stretch of time
_SAME_ERRORS = 0.01  # Standard errors further apart show that the information has not mixed.
_SIGNIFICANCE = 2e-3  # of each test, for each fit
_MAX_ERROR_RATIO = 1.5  # of correlated standard errors to those that are printed
_MAX_SHIFT = 0.2  # of a coefficient, by the sites' offsets
_EXACT_UP_TO = 1000  # degrees of freedom
_WHY_NONE = {
    "classical": "terms for each site need the sums of each, and one is down or cut off",
    "robust": "robust ones need each site to read all its rows again, and one is down, cut off or "
    "on a live feed",
    "correlated": "correlated ones need four stretches of rows and the sums of every site. Either "
    "the rows are too few, or a site is down or cut off",
}


class StandardErrors(NamedTuple):
    values: Floats  # [site, term], with NaN where there is none
    kind: str
    freedom: int = 0
    caveats: Sequence[str] = ()


class Design:
    """The triangular factor of X, whose columns are each site's own terms, then the common ones.

    X has a site's rows only if the sums that the site sent cover exactly its rows in the fit.
    """

    def __init__(self, said: Sites, own: Mask, centre: Sequence[float] | None) -> None:
        """`own` marks the terms that are `per_site`, and `centre` is what was taken off φ."""
        self.said, self.own, self.centre = said, own, centre
        self.sums = {
            sensor: site.sums
            for sensor, site in said.items()
            if site.sums and 0 < site.counts.rows_used == site.counts.rows_taken
        }
        self.rows = sum(said[sensor].counts.rows_used for sensor in self.sums)
        n, d, p = len(said), len(own), int(own.sum())
        self._by_site = np.zeros((n, d + 1, d + 1))
        for sensor, sums in self.sums.items():
            self._by_site[sensor - 1] = sums.factor
        ordered = site_fits.own_terms_first(self._by_site, own) if p else self._by_site
        # A term that a site's rows do not determine has no column, and its place is `width`.
        has_column = np.diagonal(ordered, axis1=1, axis2=2)[:, :p] != 0
        self.is_determined: Mask = has_column.all(axis=1)  # by site
        first = int(has_column.sum())
        self.width = width = first + d - p
        self.places: Ints = np.empty((n, d), int)  # [site, term]
        self.places[:, own] = np.where(has_column, has_column.cumsum().reshape(n, p) - 1, width)
        self.places[:, ~own] = np.arange(first, width)
        factor = np.zeros((width + 1, width + 2))
        factor[first:, [*range(first, width), -1]] = site_fits.pool(ordered[:, p:, p:])
        for top, places, kept in zip(ordered, self.places, has_column, strict=True):
            columns = [*places[own], *places[~own], -1]
            factor[np.ix_(places[own][kept], columns)] = top[:p][kept]
        self.r, self._scale = factors.scale_columns(factor[:-1, :width])
        self._z, self.residual = factor[:-1, -1], abs(float(factor[-1, -1]))
        # This maps the coefficients of the centred terms to those of the user's terms.
        uncentre = np.eye(width + 1)
        if centre:
            uncentre[self.places[:, :1], self.places[:, 1:]] = np.negative(centre)
        self._uncentre = uncentre[:-1, :-1]

    @property
    def is_regular(self) -> bool:
        """Whether X has full rank, and more rows than columns."""
        return self.rows > self.width and np.abs(np.diagonal(self.r)).min() * MAX_CONDITION > 1

    @property
    def shows_noise(self) -> bool:
        """Whether the residuals exceed rounding. False for the first release, which stored none."""
        has_y = all(sums.y_factor is not None for sums in self.sums.values())
        return has_y and self.residual > 1e-12 * np.hypot.reduce(self._by_site[..., -1].ravel())

    def coefficients(self, theta: Floats) -> Floats:
        """The user's coefficients as [site, term], if the common ones are the sensors' `theta`."""
        values = np.tile(theta, (len(self.said), 1))
        if self.own.any():
            values = site_fits.with_own_terms(self._by_site, self.own, theta)
        if self.centre:
            values[:, 0] -= (values[:, 1:] if self.own[0] else theta[1:]) @ self.centre
        return self._where_determined(values)

    def own_fit(self) -> Floats:
        """The coefficients of least squares on X alone, as [site, term]."""
        return self._by_term(self._uncentre @ (np.linalg.solve(self.r, self._z) / self._scale))

    def classical(self, residual: float | None = None) -> StandardErrors:
        """Classical errors, where S = σR. `residual` is the residuals' norm, by default X's own."""
        freedom = self.rows - self.width
        sigma = (self.residual if residual is None else residual) / math.sqrt(freedom)
        return StandardErrors(sigma * self._sandwich(None), "classical", freedom)

    def robust(self) -> StandardErrors | None:
        """HC1, where S has a row e φ' for each row. None if a site has not sent its S."""
        scores = np.zeros((*self.places.shape, self.width + 1))
        for sensor, sums in self.sums.items():
            if sums.score_factor is None:
                return None
            scores[sensor - 1][:, self.places[sensor - 1]] = sums.score_factor
        freedom = self.rows - self.width
        errors = self._sandwich(scores.reshape(-1, self.width + 1))
        return StandardErrors(errors * math.sqrt(self.rows / freedom), "robust", freedom)

    def correlated(self) -> StandardErrors | None:
        """Cluster-robust, where S has a row Σ e φ' for each common stretch of time."""
        sites = {sensor: own for sensor in self.sums if (own := self.said[sensor].scores)}
        times = sorted({time for own in sites.values() for time in own.stretch_times.tolist()})
        if len(sites) < len(self.sums) or (count := len(times)) < _FEWEST_STRETCHES:
            return None
        scores = np.zeros((count, self.width + 1))
        for sensor, own in sites.items():
            stretches = np.searchsorted(times, own.stretch_times)
            scores[np.ix_(stretches, self.places[sensor - 1])] += own.stretch_scores
        correction = count / (count - 1) * (self.rows - 1) / (self.rows - self.width)
        errors = self._sandwich(scores) * math.sqrt(correction)
        return StandardErrors(errors, "correlated", count - 1)

    def _sandwich(self, scores: Floats | None) -> Floats:
        """The sandwich for S = `scores`, or else R. Nothing is squared, so no digits are lost."""
        whitened: np.ndarray = np.eye(self.width)
        if scores is not None:
            whitened = np.linalg.solve(self.r.T, (scores[:, :-1] / self._scale).T)
        spread = np.linalg.solve(self.r, whitened) / self._scale[:, None]
        return self._by_term(np.hypot.reduce(self._uncentre @ spread, axis=1))

    def _by_term(self, by_column: Floats) -> Floats:
        return self._where_determined(np.append(by_column, np.nan)[self.places])

    def _where_determined(self, values: Floats) -> Floats:
        return np.where(self.is_determined[:, None] | ~self.own, values, np.nan)


def standard_errors(scenario: Scenario, design: Design) -> StandardErrors:
    """The errors of the kind that the scenario asks for. The default allows for correlation."""
    source, is_weighted = cast(Files, scenario.source), scenario.estimator.weighting != "equal"
    errors = _of_kind(source.errors or "classical", scenario, design)
    if not errors.freedom or is_weighted or not (design.is_regular and design.shows_noise):
        return errors
    correlated, caveats = design.correlated(), list[str]()
    # The scores are taken at the fit of all rows, so they suit X only if it has nearly all of them.
    can_compare = design.rows > 0.99 * reports.total_rows(design.said)
    if correlated and not source.errors and design.rows >= _ROWS_FOR_CORRELATION:
        # With so few stretches an error can come out too small by chance, so none may shrink. The
        # correction is a ratio, so it also serves where some sites have not sent their sums.
        ratios = np.maximum(correlated.values / design.classical().values, 1)
        errors = correlated._replace(values=errors.values * ratios)
    elif correlated and source.errors in ("classical", "robust") and can_compare:
        assumed = errors if errors.kind == "robust" else design.classical()
        caveats += _too_small(design, assumed, correlated, source.names)
    if source.intercept:
        caveats += _moved_by_offsets(design, source.names)
    return errors._replace(caveats=caveats)


def _of_kind(kind: str, scenario: Scenario, design: Design) -> StandardErrors:
    ways = {"classical": design.classical, "robust": design.robust, "correlated": design.correlated}
    is_weighted = scenario.estimator.weighting != "equal"
    said, values = design.said, np.full(design.places.shape, np.nan)
    rows, residual = reports.total_rows(said), reports.total_residual(said)
    precision, is_whole = reports.precision_of(said), design.rows == rows
    if precision and not _have_mixed(said):
        cause = "the sensors differ on them"
    elif not precision or scenario.estimator.forgetting < 1 or rows <= design.width:
        return StandardErrors(values, kind)
    elif kind == "classical" and not design.own.any():
        # The estimator's own precision also covers the sites that have not sent their sums.
        values[:] = site_fits.classical_errors(precision, residual, rows)
        if design.centre:
            is_known = is_whole and not is_weighted
            values[:, 0] = design.classical(residual).values[:, 0] if is_known else np.nan
        return StandardErrors(values, kind, rows - design.width)
    elif is_weighted:
        cause = f"{kind} ones are for equal weighting"
    elif is_whole and (errors := ways[kind]()):
        return errors
    else:
        cause = _WHY_NONE[kind]
    return StandardErrors(values, kind, caveats=[f"There are no standard errors, as {cause}."])


def _have_mixed(said: Sites) -> bool:
    if reports.best_informed(said):
        return True
    errors = np.array([site.precision.unit_errors for site in said.values() if site.precision])
    return np.allclose(errors, errors[:1], _SAME_ERRORS, 0)


def _too_small(
    design: Design, assumed: StandardErrors, correlated: StandardErrors, names: list[str]
) -> list[str]:
    ratios, nu = np.fmax(correlated.values / assumed.values, 0), correlated.freedom
    # With independent noise, a ratio's square is χ²/ν. Its quantile is Wilson and Hilferty's.
    z = NormalDist().inv_cdf(1 - _SIGNIFICANCE / design.width)
    critical_value = (1 - 2 / (9 * nu) + z * math.sqrt(2 / (9 * nu))) ** 1.5
    if ratios.max() <= max(_MAX_ERROR_RATIO, critical_value):
        return []
    factor, name = float(f"{ratios.max():.2g}"), names[ratios.max(axis=0).argmax()]
    return [
        f"The standard errors that were asked for are too small, by a factor of up to {factor:g} "
        f"(for {name}), as the residuals are correlated or differ in size. Without --errors "
        "(source.errors in a scenario), they allow for that."
    ]


def _moved_by_offsets(design: Design, names: list[str]) -> list[str]:
    """Warn if an intercept for each site would move a common coefficient, by Hausman's test."""
    terms = np.flatnonzero(~design.own)[1:]
    if design.own[0] or len(design.sums) < 2 or not len(terms):
        return []
    apart = Design(design.said, np.append(True, design.own[1:]), design.centre)
    if not apart.is_regular:
        return []
    pooled, within = design.own_fit()[0, terms], apart.own_fit()[0, terms]
    classical = apart.classical()
    errors = classical.values[0, terms]
    # Without offsets, the two fits differ by less than `errors` would suggest. The factor from
    # Student's t allows for errors that are estimated from few rows.
    z = NormalDist().inv_cdf(1 - _SIGNIFICANCE / len(terms))
    critical_value = z * t_quantile(classical.freedom) / 1.96
    moves = np.abs(pooled - within)
    is_moved = (moves > critical_value * errors) & (moves > _MAX_SHIFT * np.abs(within))
    if not is_moved.any():
        return []
    j = np.argmax(is_moved * moves / np.maximum(errors, 1e-16 * moves + 1e-300))
    return [
        f"The sites have offsets of their own, which move the coefficient of {names[terms[j]]} "
        f"from {within[j]:.3g} to {pooled[j]:.3g}. --per-site intercept (source.per_site = "
        '["intercept"]) gives each site its own, and with it the first of these values.'
    ]


def t_quantile(freedom: int) -> float:
    """The 97.5% point of Student's t. Loading SciPy for it would add a tenth to a fit's time."""
    z, nu = NormalDist().inv_cdf(0.975), freedom
    if nu > _EXACT_UP_TO:  # Abramowitz and Stegun, 26.7.5
        third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
        return z + ((z**3 + z) / 4 + ((5 * z**5 + 16 * z**3 + 3 * z) / 96 + third / nu) / nu) / nu
    powers = np.arange(nu % 2, nu - 1, 2)  # Abramowitz and Stegun, 26.7.3 and 26.7.4
    weights = np.cumprod(np.append(1, (powers[1:] - 1) / powers[1:]))[: len(powers)]
    low, high = 0.0, math.pi / 2
    for _ in range(55):
        angle = (low + high) / 2
        series = math.sin(angle) * (weights @ math.cos(angle) ** powers)
        inside = (angle + series) * 2 / math.pi if nu % 2 else series
        low, high = (angle, high) if inside < 0.95 else (low, angle)
    return math.sqrt(nu) * math.tan(low)
