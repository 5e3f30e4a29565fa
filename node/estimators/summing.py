"""The base of the estimators that sum up their rows, and so can give the exact fit of data."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, per_sensor, with_outputs
from dremnet.node.estimators.algorithm import Algorithm, Message, State
from dremnet.node.estimators.results import SiteResults
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings

MAX_ROWS_PER_ROUND = 10_000


class Summing(Algorithm[State, Message]):
    """An estimator that sums up its rows. A round may have at most `MAX_ROWS_PER_ROUND`."""

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._variance = per_sensor(scenario.source.noise_variance)

    def weighted_rows(self, rounds: range, measured: Measurements) -> Floats:
        """The rows [φ' y] of each round, as [round, sensor, trial, row, d + 1]."""
        if self.settings.weighting == "known":
            measured = measured.scaled(1 / np.sqrt(self._variance))
        rows = with_outputs(measured.phi, measured.y)
        return np.moveaxis(rows.reshape(len(rounds), -1, *rows.shape[1:]), 1, -2)

    def results(self, state: State, own_rows: Floats | None) -> SiteResults:
        """How well its sums determine θ. `own_rows` is the QR factor of the site's rows, if any."""
        raise NotImplementedError


def results_of(
    algorithm: Algorithm[Any, Any], state: Any, own_rows: Floats | None = None
) -> SiteResults:
    """What the estimator of one sensor reports at the end."""
    found = algorithm.results(state, own_rows) if isinstance(algorithm, Summing) else SiteResults()
    return found._replace(custom=algorithm.diagnostics(state))
