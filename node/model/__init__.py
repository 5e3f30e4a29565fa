"""What is true, and what a sensor observes of it."""

import numpy as np

from dremnet.node.common.arrays import Ints
from dremnet.node.common.plugins import find_kind
from dremnet.node.model import synthetic as synthetic
from dremnet.node.model.instrument import Instrument
from dremnet.node.model.observation import Measurements, Observation
from dremnet.node.model.setup import Setup
from dremnet.node.model.source import SOURCES, Source, has_own_observe
from dremnet.node.protocol.settings import Settings

__all__ = [
    "SOURCES",
    "Instrument",
    "Measurements",
    "Observation",
    "Setup",
    "Source",
    "count_rows",
    "make_source",
]


def make_source(setup: Setup) -> Instrument:
    """The scenario's synthetic source, ready to measure. Users' own rows come from `node.data`."""
    kind = find_kind(SOURCES, "source", setup.settings.source.kind)
    return Instrument(kind(setup), setup)


def count_rows(settings: Settings, sensors: Ints) -> int:
    """How many rows a synthetic measurement has. A live source is not asked, and counts as 1."""
    kind = SOURCES.get(settings.source.kind)
    if kind and has_own_observe(kind) and not kind.live:
        return len(make_source(Setup(settings, sensors, np.arange(1))).measure(range(1)).y)
    return settings.source.most_rows
