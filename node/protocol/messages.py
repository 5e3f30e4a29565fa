"""The messages of the wire protocol. Their annotations are the schema that `codec` checks.

Raise PROTOCOL_VERSION whenever a message changes. `Hello`'s first two fields and `Refusal` never
change, so that any two builds can tell that they differ.
"""

from typing import Any, NamedTuple

from dremnet.node.common.errors import Caveat

PROTOCOL_VERSION = 5
GRANT_HORIZON = 1 << 32  # grants further ahead than this belong to another coordinator


class Hello(NamedTuple):
    """A sensor asks to join. `incarnation` tells a reconnecting process from a restarted one."""

    version: int
    fingerprint: int  # of the layout of all frames: `codec.FINGERPRINT`
    sensor: int
    incarnation: int
    pid: int
    plugins: dict[str, str] = {}  # noqa: RUF012 - a digest of each plug-in's code, by name


class Refusal(NamedTuple):
    reason: str


class FileRead(NamedTuple):
    """One file of a site's log. The coordinator keeps this for a site that loses its state."""

    length: int  # of what has been read
    head_bytes: int
    checksum: int  # 16 bits, of the first `head_bytes` bytes
    is_unwanted: bool  # It was rotated away before the site's first start, so it was left out.


class Welcome(NamedTuple):
    settings: str  # as TOML
    run: str  # an id that stays the same when the run is resumed
    grant: int  # the number of the latest grant so far
    next_round: int
    last_round: int  # the last round on record for this sensor; `estimate` is from that round
    estimate: bytes
    deadline: float
    public_keys: tuple[bytes, ...]  # of all sensors by id, or none; a revoked one is empty
    wildcard: str  # the coordinator's bind address, if it listens on every interface
    service: bool  # the coordinator runs as a service, so it comes back after any outage
    period: float = 0.0  # of rounds by the clock; it is 0 under the barrier
    log: tuple[FileRead, ...] = ()  # the files that this sensor last said it had read
    are_sites_unlike: bool = False  # as in `Verdict`


class Ready(NamedTuple):
    host: str  # empty for "the coordinator's machine"
    port: int  # 0 if the sensor is outbound-only
    state_reset: bool  # the sensor has its recorded estimate, and no other memory
    live: bool
    seconds: float = 0.0  # the run's time, if the sensor has gone on by its clock since it joined


class Address(NamedTuple):
    sensor: int
    host: str
    port: int


class Plan(NamedTuple):
    """One sensor's part in one round."""

    senders: tuple[int, ...]  # in order of id, including the sensor itself
    weights: tuple[float, ...]  # 0 for a message that will not come
    ages: tuple[int, ...]  # how many rounds old each sender's message is
    receivers: tuple[int, ...]  # a receiver is listed twice if its message is duplicated
    out_ages: tuple[int, ...]  # how many rounds old the message for each receiver is
    out_degree: int  # as scheduled
    asleep: bool = False
    noise: tuple[float, ...] = ()  # if any, the variance that is added to each sender's message
    seconds: tuple[float, ...] = ()  # if any, how long the message for each receiver is held back
    # Only rounds by the clock read the next two. Under the barrier, the coordinator acts them out.
    is_down: bool = False
    is_fresh: bool = False  # the sensor begins with its estimate, and no other memory


class Orders(NamedTuple):
    plans: tuple[bytes, ...]  # one for each round
    dial: tuple[Address, ...]
    watch: tuple[int, ...]  # senders whose links are out of use
    state_reset: bool  # begin with the estimate, and no other memory
    backlog_from: int  # the first missed round whose rows are to be taken in now, or 0
    settings: str = ""  # as in `Welcome`, if the faults have changed since


class Tick(NamedTuple):
    """Permission for some rounds. It cancels every earlier tick. Round 0 only tests the links."""

    grant: int
    first_round: int
    after_round: int  # this sensor's last round on record; any later ones were cancelled
    durable_round: int  # the last round on disk, which only a power cut can undo
    orders: bytes  # left packed, as a sensor has usually decoded the same orders before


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
    late: int  # `late` and `malformed` count frames since the previous report
    malformed: int
    waited: int  # microseconds spent waiting for peers, for which the sensor is not called slow
    rows_used: int  # this and the next three fields are totals since the site's start
    rows_skipped: int
    rows_waiting: int
    bad_lines: int
    estimates: bytes  # for each round, the floats that `ReportLayout` describes


class Heard(NamedTuple):
    senders: tuple[int, ...]  # those of `Orders.watch` from which a message has come


class Probe(NamedTuple):
    serial: int


class Position(NamedTuple):
    serial: int
    grant: int
    round: int  # the sensor has sent its messages of this round
    waiting_for: tuple[int, ...]


class Rejoin(NamedTuple):
    """The coordinator no longer counts on this connection."""


class Span(NamedTuple):
    first_round: int
    last_round: int


class Finish(NamedTuple):
    status: str
    last_round: int
    own_last_round: int  # earlier than `last_round` if this sensor was down at the end
    missed: tuple[Span, ...]  # rounds whose rows of this sensor are not in the answer


class ColumnRead(NamedTuple):
    chosen: str  # as the scenario has it
    title: str  # as the site's header has it; empty without one
    kind: str  # "number", "date", "clock" or "duration"; empty if it has shown no value
    unit: str  # what the column's numbers count; empty for plain numbers
    step: float = 0.0  # what a lag of 1 spans, if this column is the clock that lags follow


class Farewell(NamedTuple):
    diagnostics: dict[str, tuple[float, ...]]  # see `estimators.results`
    caveats: tuple[Caveat, ...] = ()
    columns: tuple[ColumnRead, ...] = ()
    log: tuple[FileRead, ...] = ()


class InterimRequest(NamedTuple):
    """Asks what the sensor would say if the run ended after this round."""

    round: int


class Interim(NamedTuple):
    round: int
    farewell: Farewell


class Verdict(NamedTuple):
    """Whether the sites' rows are too unlike to pool. It is sent whenever that changes."""

    are_sites_unlike: bool


class Keys(NamedTuple):
    """The list of keys has changed since the `Welcome`."""

    public_keys: tuple[bytes, ...]


class Leaving(NamedTuple):
    reason: str
    exit_status: int  # 0 if its operator stopped it


# The messages below belong to rounds by the clock.


class ClockStart(NamedTuple):
    """The answer to `Ready`. A sensor that is already doing rounds stays in its current one."""

    seconds: float  # the run's time, which is 0 when round 1 begins
    first_round: int
    last_round: int
    cutoff: float
    usual_plans: tuple[bytes, ...]  # a cycle of plans, for rounds that have none of their own
    kept_rounds: int  # the most that a sensor's log holds
    keeps_messages: bool  # the log has the messages that were used, and not only their senders


class Schedule(NamedTuple):
    """Plans for some rounds ahead, and where peers are."""

    first_round: int = 0
    plans: tuple[bytes, ...] = ()
    dial: tuple[Address, ...] = ()
    # New settings, as in `Welcome`. Sending them withdraws all earlier plans from `first_round` on.
    settings: str = ""
    own_faults: tuple[Span, ...] = ()  # with `settings`: when each fault that it acts out is on


class Used(NamedTuple):
    """A message that a sensor used in a round."""

    sender: int
    tag: int  # the sender's `Done.tag`
    age: int
    values: bytes


class Done(NamedTuple):
    """What a sensor did in one round. It is an entry of the sensor's log."""

    round: int
    basis: int  # a checksum of the sensor's previous round and estimate
    # The sensor's shares carry `tag` plus their age as their `grant`. The tag changes whenever the
    # sensor restarts from the record, so the messages of a round done twice can be told apart.
    tag: int
    report: bytes = b""  # a packed `Report`, or empty if the plan had the sensor down
    used: tuple[Used, ...] = ()
    missed: tuple[int, ...] = ()  # the senders for whom it waited in vain
    own_faults: int = 0  # a checksum of the faults that it acted out
    was_planned: bool = False  # the round had a plan of its own
    was_asleep: bool = False
    was_fresh: bool = False
    had_lost_state: bool = False  # the sensor reads a feed, and came back without its state
    pace: float = 0.0  # seconds since the previous round began, if this one began late
    delay: float = 0.0  # the longest that a message came after the start of its round, in seconds


class LogPart(NamedTuple):
    """The next entries of a sensor's log. A part with no entries only asks for the time."""

    asked_at: float  # by the sensor's own clock
    rounds: tuple[bytes, ...]  # each a packed `Done`


class Receipt(NamedTuple):
    asked_at: float  # as in the `LogPart`
    seconds: float  # the run's time
    durable_round: int
    last_round: int  # as in `ClockStart`, unless the run has since been given an earlier end


class StartAnew(NamedTuple):
    """The sensor's log does not fit the record. It must join again, and go on from the record."""


MESSAGES = (
    Hello, Refusal, Welcome, Ready, Plan, Tick, Share, Report, Probe, Position, Rejoin, Finish,
    Farewell, Leaving, Orders, Heard, Relay, InterimRequest, Interim, Verdict, Keys,
    ClockStart, Schedule, Done, LogPart, Receipt, StartAnew,
)  # fmt: skip
Message = tuple[Any, ...]
