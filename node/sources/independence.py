"""Draws that all trials share, unless a scenario's `independent` asks for new ones in each."""

import numpy as np

from dremnet.node.common.arrays import Ints
from dremnet.node.common.random_streams import StreamKeys, stream_keys


def trial_keys(shared: StreamKeys, trials: Ints) -> StreamKeys:
    """Keys of their own for `trials`, which broadcast. Trial 0 keeps the shared ones."""
    return np.where(trials > 0, shared ^ stream_keys(0, "trial", trials), shared)
