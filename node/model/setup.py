"""The sensors and trials for which measurements are made."""

from dataclasses import dataclass, replace
from typing import Any, Self

from dremnet.node.common.arrays import Ints
from dremnet.node.protocol.settings import Settings


@dataclass(frozen=True)
class Setup:
    """The part of a scenario that some sensors need: one of them, or all in the simulator."""

    settings: Settings
    sensors: Ints
    trials: Ints

    def with_source(self, **changes: Any) -> Self:
        """The same, with these fields of its `SourceSettings` changed."""
        source = replace(self.settings.source, **changes)
        return replace(self, settings=replace(self.settings, source=source))
