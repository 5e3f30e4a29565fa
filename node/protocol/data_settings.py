"""What a sensor is told of a run on users' own data, by the coordinator and by its operator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class DataSettings:
    """What the counting of rows needs. A reader reads `table` once, into a `Request`."""

    table: dict[str, Any]  # the scenario's [source], without its files
    names: Sequence[str]  # of the parameters
    own_terms: Sequence[bool] = ()  # for each, whether it is `per_site`; empty if none is
    intercept: bool = True
    errors: str | None = None  # the kind of standard errors that is asked for
    is_centred: bool = False
    rows_per_round: int = 1
    # These sites are left out of the answer. The list may change within a run, so it is kept out of
    # `repr`, and thereby out of the settings' fingerprint.
    exclude: Sequence[int] = field(default=(), repr=False)

    @property
    def needs_sums(self) -> bool:
        """Whether the fit cannot be made without the sums of each site's own rows."""
        return self.errors not in (None, "classical") or bool(self.own_terms)


@dataclass(frozen=True)
class DataOptions:
    """What the operator says of a sensor's data. The coordinator has no say in it."""

    path: str
    follow: bool = False  # it is a log that grows, or a named pipe with many writers
    baud: int | None = None  # it is a serial port
    starts_over: bool = False  # the sensor withdraws its rows, and reads its data again
    table: dict[str, Any] = field(default_factory=dict)  # keys of [source], for this data alone
    saves_state: bool = False
    state: Path | None = None  # the folder for that state, if not the user's usual one
