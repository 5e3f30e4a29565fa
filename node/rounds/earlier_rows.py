"""A backlog: a file's rows of earlier rounds as one factor, each with its present weight."""

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.estimators.step import Block
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.sources import Setup


def no_rows(setup: Setup) -> Floats:
    return np.zeros((setup.settings.dimension + 1,) * 2)


def with_rounds(setup: Setup, factor: Floats, block: Block, first: int, stop: int) -> Floats:
    """`factor` and a single sensor's rows of those rounds from `first` to `stop` - 1 in `block`.

    They are the `rows` that the algorithm has prepared, so Huber's weights are in them.
    """
    start = block.rounds.start
    rows = block.inputs.rows[max(first - start, 0) : stop - start, 0, 0]  # type: ignore[union-attr]
    if not len(rows := rows[rows.any(axis=(1, 2))]):  # a round without data forgets nothing
        return factor
    kept = setup.settings.estimator["forgetting"] ** (np.arange(len(rows), -1, -1) / 2)
    return triangular_factor(np.vstack([kept[0] * factor, *(kept[1:, None, None] * rows)]))


def read_backlog(setup: Setup, path: str, first: int, stop: int) -> Floats:
    """Of rounds `first` to `stop` - 1, by reading the file from its start."""
    inputs, factor, k = Inputs(setup, [path]), no_rows(setup), first
    while k < stop:
        inputs.release(k)
        block = inputs.block(k)
        factor, k = with_rounds(setup, factor, block, first, stop), block.rounds.stop
    return factor
