"""The messages of the wire protocol. Their annotations are the schema that `codec` checks.

Any change to a message raises PROTOCOL_VERSION. `Hello`'s first two fields and `Refusal` never
change, so that any two builds can tell that they differ.
"""

from typing import Any, NamedTuple

PROTOCOL_VERSION = 4
GRANT_HORIZON = 1 << 32  # grants further ahead than this belong to another coordinator


class Hello(NamedTuple):
    """A sensor asks to join. `incarnation` tells a process that reconnects from its successor."""

    version: int
    fingerprint: int  # of the layout of all frames: `codec.FINGERPRINT`
    sensor: int
    incarnation: int
    pid: int


class Refusal(NamedTuple):
    reason: str


class Welcome(NamedTuple):
    settings: str  # as TOML
    run: str  # an id that stays the same when the run is resumed
    grant: int  # the latest so far
    next_round: int
    last_round: int  # the last that this sensor took part in, and its estimate after it
    estimate: bytes
    deadline: float
    public_keys: tuple[bytes, ...]  # of all sensors by id, or none; a revoked one is empty
    wildcard: str  # the coordinator's bind address, if it listens on every interface
    service: bool  # the coordinator will be back whenever it goes


class Ready(NamedTuple):
    host: str  # empty for "the coordinator's machine"
    port: int  # 0 if nothing can dial it
    state_reset: bool  # it has the recorded estimate, and no other memory
    live: bool


class Address(NamedTuple):
    sensor: int
    host: str
    port: int


class Plan(NamedTuple):
    """One sensor's part in one round."""

    senders: tuple[int, ...]  # in order, itself included
    weights: tuple[float, ...]  # 0 for a message that will not come
    ages: tuple[int, ...]  # how many rounds old each sender's message is
    receivers: tuple[int, ...]  # twice for a duplicate
    out_ages: tuple[int, ...]  # and the message for each receiver
    out_degree: int  # as scheduled
    asleep: bool = False
    noise: tuple[float, ...] = ()  # if any, the variance that is added to each sender's message
    seconds: tuple[float, ...] = ()  # if any, how long the message for each receiver is held back


class Orders(NamedTuple):
    plans: tuple[bytes, ...]  # one for each round
    dial: tuple[Address, ...]
    watch: tuple[int, ...]  # senders whose links are out of use
    state_reset: bool  # begin with the estimate, and no other memory
    backlog_from: int  # also take in the rows since this round; or 0
    settings: str = ""  # as in `Welcome`, if the faults have changed since


class Tick(NamedTuple):
    """Permission for some rounds. It cancels every earlier tick. Round 0 only tests the links."""

    grant: int
    first_round: int
    after_round: int  # this sensor's last on record. It may have done later, cancelled ones
    durable_round: int  # on disk: only a power cut can undo the rounds up to this one
    orders: bytes  # still packed, as a sensor has mostly read the same before


class Share(NamedTuple):
    """The only message between sensors."""

    grant: int
    round: int
    sender: int
    values: bytes  # none from a sensor that is silent


class Relay(NamedTuple):
    """Asks the coordinator to forward a message to outbound-only sensors."""

    receivers: tuple[int, ...]
    share: bytes  # still packed


class Report(NamedTuple):
    grant: int
    data_ended: int  # the first round without data, or 0
    late: int  # these two count frames since the previous report
    malformed: int
    waited: int  # microseconds, for peers; or a slow sensor's neighbours would seem slow too
    rows_used: int  # these four count a site's rows and lines from its start
    rows_skipped: int
    rows_waiting: int
    bad_lines: int
    estimates: bytes  # for each round d floats, and 1 or 0 for whether it spoke, if it may not


class Heard(NamedTuple):
    senders: tuple[int, ...]  # of those to watch


class Probe(NamedTuple):
    serial: int


class Status(NamedTuple):
    serial: int
    grant: int
    round: int  # it has sent its messages of this round
    waiting_for: tuple[int, ...]


class Rejoin(NamedTuple):
    """The coordinator no longer counts on this connection."""


class Span(NamedTuple):
    first_round: int
    last_round: int


class Finish(NamedTuple):
    status: str
    last_round: int
    own_last_round: int  # an earlier one, if this sensor was down at the end
    missed: tuple[Span, ...]  # rounds whose rows of this sensor are not in the answer


class Doubt(NamedTuple):
    """Something in a site's data that may make the answer wrong."""

    kind: str
    cases: int  # how many rows it concerns, or 0 if that is not known
    text: str  # it may quote the data, so it is empty unless the operator shares it


class ColumnRead(NamedTuple):
    chosen: str  # as the scenario has it
    title: str  # as the site's header has it; empty without one
    kind: str  # "number", "date", "clock" or "duration"; empty if it has shown no value
    unit: str  # what its numbers count, unless they are plain
    step: float = 0.0  # that a lag of 1 spans, if this is the clock that lags follow


class Farewell(NamedTuple):
    diagnostics: dict[str, tuple[float, ...]]  # see `estimators.results`
    doubts: tuple[Doubt, ...] = ()
    columns: tuple[ColumnRead, ...] = ()


class Survey(NamedTuple):
    """Asks what the sensor would say if the run ended after this round."""

    round: int


class Interim(NamedTuple):
    round: int
    farewell: Farewell


class Keys(NamedTuple):
    """The list of keys has changed since the `Welcome`."""

    public_keys: tuple[bytes, ...]


class Leaving(NamedTuple):
    reason: str
    exit_status: int  # 0 if its operator stopped it


MESSAGES = (
    Hello, Refusal, Welcome, Ready, Plan, Tick, Share, Report, Probe, Status, Rejoin, Finish,
    Farewell, Leaving, Orders, Heard, Relay, Survey, Interim, Keys,
)  # fmt: skip
Message = tuple[Any, ...]
