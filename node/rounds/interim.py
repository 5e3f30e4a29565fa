"""A site's results while the run goes on, which must neither hold it up nor end it."""

import math

import numpy as np

from dremnet.node.estimators.results import SiteResults
from dremnet.node.rounds.site import LocalSite


class InterimResults:
    def __init__(self, site: LocalSite) -> None:
        self._site, source = site, site.settings.source
        errors = source.get("errors", "classical")
        self._needs_sums = errors != "classical" or "per_site" in source or "centre" in source
        self._would_reread = errors == "robust" and not site.intake.live
        self._told, self._rows_told = SiteResults(), 0

    def after(self, k: int) -> SiteResults:
        """They are empty if there are none to be had now."""
        if self._would_reread:
            return SiteResults()
        try:
            found = self._site.results(k, ())
        except np.linalg.LinAlgError:  # as the first few rows may cause
            return SiteResults()
        if not all(math.isfinite(x) for values in found.as_numbers().values() for x in values):
            return SiteResults()
        return found if self._needs_sums else self._with_coarse_sums(found)

    def _with_coarse_sums(self, found: SiteResults) -> SiteResults:
        """Two sums that differ by very few rows would give those rows away."""
        if not (found.counts and found.sums):
            return found
        if 0 < found.counts.rows_used - self._rows_told <= self._site.settings.dimension:
            return found._replace(sums=self._told.sums, scores=self._told.scores)
        self._told, self._rows_told = found, found.counts.rows_used
        return found
