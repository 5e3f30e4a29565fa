"""The sensors and trials for which measurements are made."""

from dataclasses import dataclass, replace
from typing import Any, Self

from dremnet.node.common.arrays import Ints
from dremnet.node.protocol.settings import Settings


@dataclass(frozen=True)
class Setup:
    """The settings, and the sensors and trials to measure for. A sensor process has one of each."""

    settings: Settings
    sensors: Ints
    trials: Ints

    def with_source(self, **changes: Any) -> Self:
        """Return a copy with these fields of its `SourceSettings` changed."""
        source = replace(self.settings.source, **changes)
        return replace(self, settings=replace(self.settings, source=source))
