"""The base of the estimators that sum up their rows, and so can give the exact fit of data."""

from typing import Any

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.algorithm import Algorithm, Message, State
from dremnet.node.estimators.results import SiteResults

MAX_ROWS_PER_ROUND = 10_000


class Summing(Algorithm[State, Message]):
    """Its `prepare` takes up to `MAX_ROWS_PER_ROUND` rows for a round."""

    def results(self, state: State, own_rows: Floats | None) -> SiteResults:
        """How well its sums determine θ. `own_rows` is the factor of the site's data, if any."""
        raise NotImplementedError


def results_of(
    algorithm: Algorithm[Any, Any], state: Any, own_rows: Floats | None = None
) -> SiteResults:
    """What the estimator of one sensor reports at the end."""
    found = algorithm.results(state, own_rows) if isinstance(algorithm, Summing) else SiteResults()
    return found._replace(custom=algorithm.diagnostics(state))
