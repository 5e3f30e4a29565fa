"""How often a wait says that it is still going on."""

import math

_SHORTEST, _LONGEST = 10.0, 3600.0


def reminder_pause(waited: float, limit: float) -> float:
    """A wait without limit speaks ever more rarely, or it would fill the log."""
    return min(max(waited, _SHORTEST), _LONGEST) if limit == math.inf else _SHORTEST
