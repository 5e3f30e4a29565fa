"""A state file forgets rows that have been taken, but not how to know them again."""

import numpy as np

from dremnet.node.data.feeds.queue import RowBatch, RowQueue
from dremnet.node.data.rows.repeats import RECENT_ROWS
from dremnet.node.data.state.saved import (
    Owner,
    SavedState,
    field_names,
    read_state,
)
from dremnet.node.estimators.pooled import Summaries
from dremnet.node.rounds.history import History, Snapshot
from dremnet.node.rounds.intake import Place


def test_the_keys_of_recent_rows_outlast_the_rows(tmp_path):
    state, path, count = Summaries(np.zeros(1)), tmp_path / "state", 2 * RECENT_ROWS
    history, queue = History([Snapshot(0, state, b"", Place())], 0), RowQueue(9)
    saved = SavedState(path, Owner("0", 1, True, field_names(state)), history, queue)
    keys = np.arange(count)
    for first in range(0, count, 500):
        queue.add(RowBatch(np.ones((500, 9)), 0, b"here", keys[first:][:500].tobytes()))
        history.snapshots[0] = Snapshot(0, state, b"", Place(rows=queue.arrived))
    saved.close()
    queue = RowQueue(9)
    for batch in read_state(path, state, None).batches:
        queue.restore(batch)
    assert len(queue.take(0, count)[0]) < RECENT_ROWS
    assert (queue.arrived, queue.bookmark) == (count, b"here")
    assert queue.keys == keys[-RECENT_ROWS:].tobytes()
