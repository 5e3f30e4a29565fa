"""A member is one connection of one sensor's process.

It is joining from its Welcome on, while it reads its way up to the present round. Its Ready gives
the address that its peers dial, and only then can it be granted rounds. It is gone from the roster
when it leaves, its connection or process ends, or it stays silent. A sensor that comes back is a
new member, so nothing that was believed of the old one carries over.
"""

from dataclasses import dataclass, field

from dremnet.node.protocol.messages import Address, Position

ConnectionId = bytes  # names one connection


@dataclass(eq=False)
class Member:
    sensor: int
    connection: ConnectionId
    incarnation: int
    pid: int
    plugins: dict[str, str]  # as in its Hello
    address: Address | None = None  # known once it is ready
    live: bool = False  # its rows cannot be read again
    state_reset: bool = False  # it must begin from its estimate, until a recorded round has done so
    came_without_state: bool = False  # it really lost its state, and was not just told to reset
    has_old_faults: bool = False  # the faults have changed since its Welcome or its last tick
    knows: set[int] = field(default_factory=set)  # the peers whose present address it has
    position: Position | None = None  # its answer since the last sweep
    busy: bool = False  # it had a tick since the last sweep
    is_probed: bool = False  # a probe is unanswered
    missed_probes: int = 0  # the sweeps that have found it so

    def note_answer(self) -> None:
        """Its silence has ended: it is ready, has reported, or is where it should be."""
        self.is_probed, self.missed_probes = False, 0
