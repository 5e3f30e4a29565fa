"""A member's life cycle. Whatever changes in a member is changed here, by the methods below.

A member is one connection of one sensor's process, and only moves forward:

    Hello → JOINING → READY → GONE
               └───────────────↑

It is JOINING from its Welcome on, while it reads its way up to the present round. Its Ready gives
the address that its peers dial, and only then can it be granted rounds. It is GONE when it leaves,
its connection or process ends, or it stays silent. A sensor that comes back is a new member, so
nothing that was believed of the old one carries over.

Three things are tracked beside the stage:

- Silence. Each sweep of the failure detector that finds a probe unanswered counts as a missed
  probe. A Ready, a Report or a Position that fits the grant sets the count back to 0.
- Addresses. A tick introduces the peers that the member does not know. It forgets a peer that has
  a new address, or whose link is to be dialled anew.
- State. A member that lost the estimator's state is marked until a recorded round says so.

The roster, the attendance, the barrier and the failure detector decide when these things happen.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from dremnet.node.protocol.messages import Address, Position

ConnectionId = bytes  # names one connection


class MemberStage(Enum):
    JOINING = auto()
    READY = auto()
    GONE = auto()


_NEXT_STAGES = {
    MemberStage.JOINING: (MemberStage.READY, MemberStage.GONE),
    MemberStage.READY: (MemberStage.GONE,),
    MemberStage.GONE: (),
}


@dataclass(eq=False)
class Member:
    sensor: int
    connection: ConnectionId
    incarnation: int
    pid: int
    plugins: dict[str, str] = field(default_factory=dict)  # as in its Hello
    stage: MemberStage = MemberStage.JOINING
    address: Address | None = None  # known once it is ready
    live: bool = False  # its rows cannot be read again
    state_reset: bool = False
    came_without_state: bool = False  # it really lost its state, and was not just told to reset
    has_old_faults: bool = False  # the faults have changed since its Welcome or its last tick
    knows: set[int] = field(default_factory=set)  # the peers whose present address it has
    position: Position | None = None  # its answer since the last sweep
    busy: bool = False  # it had a tick since the last sweep
    missed_probes: int = 0
    _is_probed: bool = False

    @property
    def is_outbound_only(self) -> bool:
        return self.address is not None and not self.address.port

    # The stage

    def become_ready(self, address: Address, state_reset: bool, live: bool) -> None:
        self._move_to(MemberStage.READY)
        self.address, self.live = address, live
        self.state_reset = self.came_without_state = state_reset
        self._note_answer()

    def leave(self) -> None:
        self._move_to(MemberStage.GONE)

    def _move_to(self, stage: MemberStage) -> None:
        assert stage in _NEXT_STAGES[self.stage], f"a member went from {self.stage} to {stage}"
        self.stage = stage

    # Silence

    def note_probe(self) -> None:
        self._is_probed = True

    def note_position(self, position: Position) -> None:
        self.position = position
        self._note_answer()

    def note_report(self) -> None:
        self._note_answer()

    def note_sweep(self, silence_counts: bool) -> None:
        if self._is_probed and silence_counts:
            self.missed_probes += 1
        self.position, self.busy = None, False

    def _note_answer(self) -> None:
        self._is_probed, self.missed_probes = False, 0

    # Addresses

    def note_tick(self, introduced: frozenset[int]) -> None:
        self.knows |= introduced
        self.busy, self.has_old_faults = True, False

    def forget_peer(self, sensor: int) -> None:
        self.knows.discard(sensor)

    # State

    def note_changed_faults(self) -> None:
        """Drop any reset that the former faults asked for. The new faults may ask for it again."""
        self.has_old_faults, self.state_reset = True, self.came_without_state

    def require_reset(self) -> None:
        self.state_reset = True

    def note_reset_recorded(self) -> None:
        self.state_reset = self.came_without_state = False
