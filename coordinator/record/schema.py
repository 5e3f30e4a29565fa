"""The keys of a run's JSON files. docs/results.md says what each one means."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

Status = Literal["completed", "interrupted", "failed"]
CURVES = ("mse", "mse_low", "mse_high", "v1", "v2")
Contact = Literal["in touch", "out of touch", "down"]
FeedState = Literal["flowing", "silent", "ended"]


class Entry(TypedDict, total=False):
    """A line of rounds.jsonl. It has `round`, `seconds`, and each other key that is not empty."""

    round: int
    seconds: float
    sent: int
    delivered: int
    delayed: int
    duplicates: int
    late: int
    malformed: int
    relayed: int
    silent: int
    fresh: list[int]
    down: list[int]
    asleep: list[int]
    reasons: dict[str, str]
    broken: Sequence[Sequence[int]]
    missed: Sequence[Sequence[int]]
    stale: Sequence[Sequence[int]]
    overdue: Sequence[Sequence[int]]
    unplanned: list[int]
    unreported: list[int]
    given: Sequence[Sequence[Any]]  # each a sender, a receiver, and `Given.values`
    backlog: dict[str, int]
    feed_reset: Sequence[tuple[int, int | None]]
    metrics: dict[str, list[float | None]]  # a plug-in's own, by sensor; a mean over all trials
    ledger: dict[str, Any]  # in the first line of a trimmed record: the account up to it


class Outage(TypedDict, total=False):
    """An outage of a sensor or of a link, so it has either `node` or `link`."""

    node: int
    link: list[int]
    reason: str
    first_round: int
    last_round: int
    rows_recovered: bool  # the sensor took in the rows of these rounds later
    unreported_until: int  # the last round that the sensor did but never reported


class FeedReset(TypedDict):
    """A sensor on a live feed came back without its state."""

    node: int
    round: int
    rows: int | None  # how many it had read before, if that is known


class Quartiles(TypedDict):
    lower: float
    median: float
    upper: float


class SiteNotes(TypedDict, total=False):
    """What a sensor said in words about its file."""

    caveats: list[str]
    units: list[str]  # what each column of dates or times counts
    doubts: dict[str, int]  # for each kind, how many rows it concerns
    columns: list[dict[str, Any]]  # the fields of each `ColumnRead`
    started_over: int  # the last round in which the sensor started over


class Steady(TypedDict):
    """Means over the last rounds."""

    rounds: int
    mse: float
    mse_low: float | None
    mse_high: float | None
    mse_median: float
    v1: float
    v2: float
    heavy_tails: bool
    trials_for_band: int


class Summary(TypedDict, total=False):
    """summary.json. Keys that do not apply to a run are left out."""

    format: int
    name: str
    status: Status
    rounds: int
    diverged: int
    mse: float | None
    mse_low: float | None
    mse_high: float | None
    mse_quartiles: Quartiles
    heavy_tails: bool
    trials_for_band: int  # the trials that a band needs, if rare outages call for more; else 0
    v1: float | None
    v2: float | None
    cramer_rao: float | None
    floats_per_message: int
    bytes_per_message: int
    rounds_per_second: float
    trials: int
    diverged_trials: list[int]
    steady: Steady
    reason: str
    sites: dict[str, dict[str, list[float]]]  # see `node.estimators.results`
    site_notes: dict[str, SiteNotes]
    logs: dict[str, list[Any]]  # In interim.json alone: the `FileRead`s of each site's log
    messages: dict[str, int]
    outages: list[Outage]
    feed_resets: list[FeedReset]
    caveats: list[str]
    theta: list[float] | list[list[float]]
    errors: dict[str, float | None]
    estimates: dict[str, list[float]]


class SensorNews(TypedDict):
    """The latest that is known of a sensor, whether it is on record yet or not."""

    contact: Contact
    round: int  # the last round that it has reported; `estimate` is from after that round
    estimate: list[float]
    unheard: list[int]  # the senders whose links to it are dead
    answer_seconds: float | None  # how long it took to answer the barrier's last grant


class SiteStatus(SensorNews):
    """docs/service.md says what each key means."""

    node: int
    up: bool
    rows: int
    rows_skipped: int
    rows_waiting: int
    bad_lines: int
    last_row_time: float | None
    feed: FeedState | None


class SitesFile(TypedDict):
    time: float
    round: int
    sites: list[SiteStatus]
