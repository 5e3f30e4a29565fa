"""Decides who takes part in the next round, and whether to wait for anyone first."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Unpack

from dremnet.coordinator.membership.roster import Member, Roster, Send
from dremnet.coordinator.planning.fault_plan import FaultPlan
from dremnet.coordinator.planning.planner import SCRIPTED_CRASH, SCRIPTED_PAUSE, Planner
from dremnet.coordinator.record.events import Details
from dremnet.coordinator.record.recorder import Recorder
from dremnet.node.common.errors import RunError
from dremnet.node.common.output import name_sensors, reminder_pause

_FIRST_NOTICE = 1.0
NOT_YET_JOINED = "it had not joined"
_NOT_BACK = "it did not come back"


class Waiting:
    """A timeout that tells the user, now and then, what is being waited for."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._purpose = self._said = ""
        self._began = self._said_at = 0.0

    def has_expired(self, purpose: str, limit: float, now: float, text: Callable[[], str]) -> bool:
        """Whether the wait for `purpose` is over its limit. `text` names what is missing."""
        if purpose != self._purpose:
            self._purpose, self._said = purpose, ""
            self._began = self._said_at = now
        left = self._began + limit - now
        if left > 0 and now >= self._said_at + _FIRST_NOTICE:
            missing = text()
            pause = reminder_pause(self._said_at - self._began, limit)
            if missing and (missing != self._said or now >= self._said_at + pause):
                self._said, self._said_at = missing, now
                until = f"{math.ceil(left)} s left" if left < math.inf else "no limit"
                self._say(f"Waiting for {missing} ({until}).")
        return left <= 0

    def end(self) -> None:
        self._purpose = ""


class Processes(Protocol):
    """The sensors' processes, when they are the coordinator's to start and kill."""

    running: set[int]
    restarts: bool  # whether a sensor that dies is started again

    def start(self, sensor: int) -> None: ...
    def kill(self, sensor: int) -> None: ...


@dataclass(frozen=True)
class ServerContext:
    """What the round logic needs from the process that it runs in."""

    send: Send
    first_grant: int  # far from other coordinators' serials, so old frames match no grant
    public_keys: tuple[bytes, ...] = ()
    wildcard: str = ""  # the coordinator's bind address, if it listens on every interface
    processes: Processes | None = None
    service: bool = False  # it never gives up for lack of sensors, and outlasts a feed's end
    awaits_lost: bool = False  # something starts a lost sensor again, and the rounds wait for it
    surveys: bool = False  # the sensors are asked for their results while the run goes on


class Attendance:
    def __init__(
        self, recorder: Recorder, roster: Roster, planner: Planner, context: ServerContext
    ) -> None:
        self._recorder, self._roster, self._planner = recorder, roster, planner
        self._processes = processes = context.processes
        self._network = recorder.scenario.network
        self._everyone = set(range(1, recorder.scenario.sensors + 1))
        # Our own sensors all start at once, so with a quorum a race would decide who is in round 1.
        self._quorum = (not processes and self._network.quorum) or len(self._everyone)
        self.awaits_lost = context.awaits_lost or bool(processes and processes.restarts)
        self._join_limit = math.inf if context.service else self._network.join_timeout
        self._alone_limit = math.inf if context.service else self._network.rejoin_timeout
        self.waiting = Waiting(recorder.observer.notice)
        self.present: dict[int, Member] = {}
        self.reasons = {sensor: outage["reason"] for sensor, outage in recorder.ledger.down.items()}
        self._resuming = recorder.ledger.round > 0
        self._expected = self._everyone - self.reasons.keys() if self._resuming else set()
        # The round and fault plan last applied, and the sensors that are down or killed in it.
        self._applied: tuple[int, FaultPlan] | None = None
        self._down, self._killed = (
            planner.faults.ids(recorder.ledger.round, name) for name in ("down", "killed")
        )
        self._to_reset: set[int] = set()

    def has_quorum(self, now: float) -> bool:
        """Set `present` for round 0, which tests the links. False while too few have joined."""
        quorum, limit = self._quorum, self._join_limit
        if len(self._roster.members) >= quorum and len(ready := self._roster.ready()) >= quorum:
            self.waiting.end()
            self.present = ready
            self.reasons = dict.fromkeys(self._missing(self._everyone), NOT_YET_JOINED)
            return True
        to = "to join" if quorum == len(self._everyone) else f"to join, until {quorum} are here"
        if self._has_waited("joining", limit, now, self._everyone, to):
            raise RunError(
                f"Gave up after {limit:g} s: {name_sensors(self._missing(self._everyone))} did not "
                "join. Each sensor's output says what it is trying; --join-timeout sets this "
                "limit, and network.quorum starts a run without everyone."
            )
        return False

    def settle(self, k: int, now: float) -> bool:
        """Set `present` for round k. Returns False if the round must wait for a sensor."""
        if self._applied != (k, self._planner.faults):
            self._applied = k, self._planner.faults
            self._apply_script(k)
        if self._expected and self._still_expecting(now):
            return False
        if self._resuming:
            for sensor in sorted(self._missing(self._expected) - self.reasons.keys()):
                self._recorder.event("lost", k, node=sensor, reason=_NOT_BACK)
        self._expected, self._resuming = set(), False
        ready = self._roster.ready()
        attending = {s: member for s, member in ready.items() if s not in self._down}
        if not attending and self._down != self._everyone:
            self._await_anyone(k, now)
            return False
        self.waiting.end()
        for sensor in self._to_reset.intersection(ready):
            ready[sensor].state_reset = True  # even if its process was not ours to kill
        if attending != self.present:
            for sensor, member in attending.items():
                if self.present.get(sensor) is not member:
                    is_new = self.reasons.pop(sensor, None) == NOT_YET_JOINED
                    self.announce("joined" if is_new else "rejoined", k, member)
        self.present = attending
        return True

    def can_go_on(self, k: int, now: float) -> bool:
        """Whether rounds by the clock can resume at round k, after all sensors stopped them."""
        if self._expected and self._still_expecting(now):
            return False
        self._expected, self._resuming, self.present = set(), False, self._roster.ready()
        if self.present:
            self.waiting.end()
        else:
            self._await_anyone(k, now)
        return bool(self.present)

    def absent(self) -> dict[int, str]:
        """The reason for each sensor that is not present."""
        if len(self.present) == len(self._everyone):
            return {}
        missing = self._everyone - self.present.keys()
        return {sensor: self.reasons.get(sensor, _NOT_BACK) for sensor in missing}

    def announce(self, event: str, k: int, member: Member) -> None:
        assert member.address
        _, host, port = member.address
        self._recorder.event(event, k, node=member.sensor, pid=member.pid, host=host, port=port)

    def announce_start(self, **details: Unpack[Details]) -> None:
        if absent := self.absent():
            details |= Details(absent=sorted(absent), reason=f"without {name_sensors(absent)}")
        self._recorder.event("started", 0, **details)

    def note_loss(self, member: Member, k: int, reason: str) -> None:
        if self.present.get(member.sensor) is member or k == 0:
            self.present.pop(member.sensor, None)
            self.reasons[member.sensor] = reason
            if self.awaits_lost and member.sensor not in self._down:
                self._expected.add(member.sensor)
            self._recorder.event("lost", k, node=member.sensor, reason=reason)

    def _apply_script(self, k: int) -> None:
        ids, processes = self._planner.faults.ids, self._processes
        down, killed = ids(k, "down"), ids(k, "killed")
        going, back = (down - self._down) | (killed - self._killed), self._killed - killed
        # A sensor that was down when its reset was due is reset when it is back.
        overdue = self._to_reset & self._recorder.ledger.down.keys()
        self._down, self._killed, self._to_reset = down, killed, ids(k, "reset") | back | overdue
        self._expected -= down
        for sensor in sorted(going):
            reason = self.reasons[sensor] = SCRIPTED_CRASH if sensor in killed else SCRIPTED_PAUSE
            if member := self._roster.members.get(sensor):
                self.note_loss(member, k, reason)
            if sensor in killed and processes and sensor in processes.running:
                processes.kill(sensor)
                if member:
                    self._roster.lose(member, reason)
        for sensor in sorted(back):
            if processes and sensor not in processes.running:
                processes.start(sensor)
            if processes or self._resuming:
                self._expected.add(sensor)

    def _still_expecting(self, now: float) -> bool:
        if not self._missing(self._expected):
            return False
        if self._resuming and self._roster.members:
            purpose, limit = "latecomers", self._network.rejoin_timeout
        else:
            purpose, limit = "returning", self._join_limit
        return not self._has_waited(purpose, limit, now, self._expected, "to rejoin")

    def _await_anyone(self, k: int, now: float) -> None:
        limit = self._alone_limit
        hopeless = self._processes is not None and not self._processes.running
        if hopeless or self.waiting.has_expired("anyone", limit, now, lambda: "any sensor at all"):
            reasons = "; ".join(sorted(set(self.absent().values())))
            raise RunError(
                f"Every sensor was lost by round {k} ({reasons}). The rounds before it are kept."
            )

    def _missing(self, sensors: set[int]) -> set[int]:
        return sensors - self._roster.ready().keys()

    def _has_waited(self, purpose: str, limit: float, now: float, who: set[int], to: str) -> bool:
        return self.waiting.has_expired(
            purpose, limit, now, lambda: f"{name_sensors(self._missing(who))} {to}"
        )
