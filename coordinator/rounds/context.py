"""What the barrier needs to know of the place where it runs."""

from dataclasses import dataclass

from dremnet.coordinator.membership.attendance import Processes
from dremnet.coordinator.membership.roster import Send


@dataclass(frozen=True)
class BarrierContext:
    send: Send
    first_grant: int  # far from any other coordinator's, so that their frames cannot be mistaken
    public_keys: tuple[bytes, ...] = ()
    wildcard: str = ""
    processes: Processes | None = None
    service: bool = False  # no wait has a limit, and the end of a live feed is not the run's
