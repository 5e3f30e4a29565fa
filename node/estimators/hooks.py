"""What built-in estimators add to the four methods, for speed and for rounded messages."""

from typing import Any

from dremnet.node.common.arrays import Floats
from dremnet.node.model import Measurements


class InnerHooks:
    """Optional methods that the manual does not offer to plug-ins. The defaults do nothing."""

    def first_memory(self) -> Any:
        """What `prepare` remembers before any measurement: a named tuple of arrays, or None."""
        return None

    def prepare(self, memory: Any, rounds: range, measured: Measurements) -> tuple[Any, Any]:
        """Work that depends on what was `measured` alone, done for many `rounds` at once.

        Returns the new `memory`, and a named tuple of arrays [round, sensor, trial, ...] of which
        each round's part becomes `step.inputs`.
        """
        return memory, None

    def keep_own(self, message: Floats, rounded: Floats, weights: Floats) -> Floats:
        """The copy of its `message` that a sensor puts in its own inbox, if others get `rounded`.

        `weights` are those of its inbox.
        """
        return message
