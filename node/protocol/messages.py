"""The messages of the wire protocol. Their annotations are the schema that `codec` checks.

Any change to a message raises PROTOCOL_VERSION. `Hello`'s first two fields and `Refusal` never
change, so that any two builds can tell that they differ.
"""

from typing import Any, NamedTuple

from dremnet.node.common.errors import Caveat

PROTOCOL_VERSION = 5
GRANT_HORIZON = 1 << 32  # grants further ahead than this belong to another coordinator


class Hello(NamedTuple):
    """A sensor asks to join. `incarnation` tells a process that reconnects from its successor."""

    version: int
    fingerprint: int  # of the layout of all frames: `codec.FINGERPRINT`
    sensor: int
    incarnation: int
    pid: int
    plugins: dict[str, str] = {}  # noqa: RUF012 - the digest of each one's code, by its name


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
    grant: int  # the latest so far
    next_round: int
    last_round: int  # the last that this sensor took part in, and its estimate after it
    estimate: bytes
    deadline: float
    public_keys: tuple[bytes, ...]  # of all sensors by id, or none; a revoked one is empty
    wildcard: str  # the coordinator's bind address, if it listens on every interface
    service: bool  # the coordinator will be back whenever it goes
    period: float = 0.0  # of rounds by the clock; it is 0 under the barrier
    log: tuple[FileRead, ...] = ()  # the files that this sensor last said it had read
    are_sites_unlike: bool = False  # as in `Verdict`


class Ready(NamedTuple):
    host: str  # empty for "the coordinator's machine"
    port: int  # 0 if nothing can dial it
    state_reset: bool  # it has the recorded estimate, and no other memory
    live: bool
    seconds: float = 0.0  # the run's time, if the sensor has gone on by its clock since it joined


class Address(NamedTuple):
    sensor: int
    host: str
    port: int


class Plan(NamedTuple):
    """One sensor's part in one round."""

    senders: tuple[int, ...]  # in order, itself included
    weights: tuple[float, ...]  # 0 for a message that will not come
    ages: tuple[int, ...]  # how many rounds old each sender's message is
    receivers: tuple[int, ...]  # a receiver is listed twice if its message is duplicated
    out_ages: tuple[int, ...]  # how many rounds old the message for each receiver is
    out_degree: int  # as scheduled
    asleep: bool = False
    noise: tuple[float, ...] = ()  # if any, the variance that is added to each sender's message
    seconds: tuple[float, ...] = ()  # if any, how long the message for each receiver is held back
    # The barrier acts these two out by itself, so only rounds by the clock read them.
    is_down: bool = False
    is_fresh: bool = False  # it begins with its estimate, and no other memory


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
    late: int  # these two count frames since the previous report
    malformed: int
    waited: int  # microseconds spent waiting for peers, which do not count as its own slowness
    rows_used: int  # these four count a site's rows and lines from its start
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


class ColumnRead(NamedTuple):
    chosen: str  # as the scenario has it
    title: str  # as the site's header has it; empty without one
    kind: str  # "number", "date", "clock" or "duration"; empty if it has shown no value
    unit: str  # what its numbers count, unless they are plain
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
    """The answer to `Ready`. A sensor whose rounds are going on keeps its place in them."""

    seconds: float  # the run's time, which is 0 when round 1 begins
    first_round: int
    last_round: int
    cutoff: float
    usual_plans: tuple[bytes, ...]  # they repeat, in each round that has no plan of its own
    kept_rounds: int  # the most that a sensor's log holds
    keeps_messages: bool  # the log has the messages that were used, and not only their senders


class Schedule(NamedTuple):
    """Plans for some rounds ahead, and where peers are."""

    first_round: int = 0
    plans: tuple[bytes, ...] = ()
    dial: tuple[Address, ...] = ()
    # These are as in `Welcome`. If given, they withdraw all earlier plans from `first_round` on.
    settings: str = ""
    own_faults: tuple[Span, ...] = ()  # sent with `settings`: the rounds of each own fault


class Used(NamedTuple):
    """A message that a sensor used in a round."""

    sender: int
    tag: int  # the sender's, as in `Done`
    age: int
    values: bytes


class Done(NamedTuple):
    """What a sensor did in one round. It is an entry of the sensor's log."""

    round: int
    basis: int  # a checksum of the round and the estimate that it went on from
    # Its shares carry this as their `grant`, plus their age. It is new whenever the sensor starts
    # again from the record, so the messages of a round that was done twice can be told apart.
    tag: int
    report: bytes = b""  # a packed `Report`, or nothing if the script kept the sensor down
    used: tuple[Used, ...] = ()
    missed: tuple[int, ...] = ()  # the senders for whom it waited in vain
    own_faults: int = 0  # a checksum of the faults that it acted out
    was_planned: bool = False  # the round had a plan of its own
    was_asleep: bool = False
    was_fresh: bool = False
    had_lost_state: bool = False  # it reads a live feed, and came back without its saved state
    pace: float = 0.0  # seconds since the previous round began, if this one began late
    delay: float = 0.0  # the longest that a message came after the start of its round, in seconds


class LogPart(NamedTuple):
    """The next entries of a sensor's log. With none, it only asks for the time."""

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
