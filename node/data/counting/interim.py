"""A site's results while the run goes on, which must neither hold it up nor end it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dremnet.node.data.files import data_of
from dremnet.node.estimators.results import SiteResults
from dremnet.node.protocol.settings import Settings


class InterimResults:
    def __init__(
        self, results: Callable[[int, Sequence[range]], SiteResults], settings: Settings, live: bool
    ) -> None:
        self._results, self._dimension, data = results, settings.dimension, data_of(settings)
        self._needs_sums = data.needs_sums or bool(data.centre)
        self._would_reread = data.errors == "robust" and not live
        self._told, self._rows_told = SiteResults(), 0

    def after(self, k: int) -> SiteResults:
        """The results after round k. They are empty if there are none to be had now."""
        if self._would_reread:
            return SiteResults()
        try:
            found = self._results(k, ())
        except np.linalg.LinAlgError:  # The first few rows may not determine the fit.
            return SiteResults()
        if not all(math.isfinite(x) for values in found.as_numbers().values() for x in values):
            return SiteResults()
        return self._without_single_rows(found)

    def _without_single_rows(self, found: SiteResults) -> SiteResults:
        """Withhold sums of very few rows, or of very few new ones, which would reveal them."""
        counts, few = found.counts, self._dimension
        if not 0 < counts.rows_used - self._rows_told <= few:
            self._told, self._rows_told = found, counts.rows_used
            return found
        if counts.rows_used <= few:
            counts = counts._replace(rmse=None)
            return SiteResults(counts, precision=found.precision, holdings=found.holdings)
        if self._needs_sums:  # the fit cannot be made without the sums
            return found
        return found._replace(spread=None, sums=self._told.sums, scores=self._told.scores)
