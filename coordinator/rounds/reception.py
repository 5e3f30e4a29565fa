"""The coordinator's side of a sensor's joining: its welcome, its address, or a refusal."""

from dataclasses import dataclass

from dremnet.coordinator.membership.attendance import Processes
from dremnet.coordinator.membership.member import Member
from dremnet.coordinator.membership.roster import Send
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.scenario.writing import settings_toml
from dremnet.node.common.errors import DremnetError, InputError, RunError
from dremnet.node.protocol.codec import MalformedError, pack_floats
from dremnet.node.protocol.messages import Address, Ready, Welcome
from dremnet.node.transport.addresses import is_ip

_MOST_REFUSALS = 1000


@dataclass(frozen=True)
class ServerContext:
    """What the round logic needs from the process that it runs in."""

    send: Send
    first_grant: int  # far from any other coordinator's, so that their frames cannot be mistaken
    public_keys: tuple[bytes, ...] = ()
    wildcard: str = ""  # the bind address, if it listens on every interface
    processes: Processes | None = None
    service: bool = False  # no wait has a limit, and the end of a live feed is not the run's
    awaits_lost: bool = False  # something starts a lost sensor again, and the rounds wait for it
    surveys: bool = False  # the sensors are asked for their results while the run goes on


class Reception:
    def __init__(self, recorder: Recorder, context: ServerContext) -> None:
        self._recorder, self._context = recorder, context
        self._scenario, self._ledger = recorder.scenario, recorder.ledger
        self._refusals: set[str] = set()
        self.public_keys = context.public_keys

    def welcome(self, sensor: int, grant: int, last_round: int) -> Welcome:
        return Welcome(
            settings=self.settings_of(sensor),
            run=self._recorder.run_id,
            grant=grant,
            next_round=min(self._ledger.round + 1, last_round),
            last_round=self._ledger.last_round_of(sensor),
            estimate=pack_floats(self._recorder.estimates[sensor - 1]),
            deadline=self._scenario.network.deadline,
            public_keys=self.public_keys,
            wildcard=self._context.wildcard,
            service=self._context.service,
        )

    def settings_of(self, sensor: int) -> str:
        return settings_toml(self._recorder.scenario, sensor)

    def take_ready(self, member: Member, ready: Ready) -> None:
        if ready.port >= 1 << 16 or (ready.host and not (ready.port and is_ip(ready.host))):
            raise MalformedError("not an address")
        state_reset = ready.state_reset and self._ledger.last_round_of(member.sensor) > 0
        member.become_ready(Address(member.sensor, ready.host, ready.port), state_reset, ready.live)
        if ready.live and not self._scenario.period:
            self._recorder.observer.notice(
                f"Sensor {member.sensor} reads a live stream, but rounds do not wait for rows. "
                "Pace them with --period SECONDS."
            )

    def note_refusal(self, reason: str) -> None:
        """Each reason is logged once, so that a stranger cannot fill the disk."""
        if reason not in self._refusals and len(self._refusals) < _MOST_REFUSALS:
            self._refusals.add(reason)
            self._recorder.event("refused", self._ledger.round, reason=reason)


def sensor_error(sensor: int, text: str, exit_status: int) -> DremnetError:
    kind = InputError if exit_status == InputError.exit_status else RunError
    return kind(f"Sensor {sensor}: {text}")
