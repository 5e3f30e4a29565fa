"""What built-in estimators add to the four methods, for speed and for rounded messages."""

from typing import Any

from dremnet.node.common.arrays import Floats
from dremnet.node.model import Measurements


class InnerHooks:
    """The manual does not offer these to plug-ins. As they stand here, they do nothing."""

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
        """What a sensor takes for its own `message`, when the others got it `rounded`.

        `weights` are those of its inbox.
        """
        return message
