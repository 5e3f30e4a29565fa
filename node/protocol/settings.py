"""What the coordinator tells a sensor about the scenario: plain data that names no file or code.

It travels as TOML, the form that it was written in, so a plug-in's options arrive unchanged.
"""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar
from urllib.parse import unquote

import numpy as np

from dremnet.node.common.arrays import Ints
from dremnet.node.protocol.data_settings import Request
from dremnet.node.protocol.estimator_settings import EstimatorSettings
from dremnet.node.protocol.faults import OwnFaults
from dremnet.node.protocol.model_settings import Dynamics, MotionSettings, SourceSettings
from dremnet.node.protocol.typed import from_table

Rounds = TypeVar("Rounds", int, Ints)
PAIRS = "$pairs"  # TOML's keys are text, so a table with other keys is written as its pairs
BYTES = "$bytes"  # TOML is UTF-8, so a file name that is not UTF-8 is percent-encoded
MAX_KEY_PARTS = 32  # tomllib's time and memory grow with the square of their number
# Each pattern also matches at the end of the text, so an unclosed string is not scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]+|\\.?|")*?(?:"{3,5}|\Z)|"(?:[^"\\\n]+|\\.)*"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)
_LONG_KEY = re.compile(r"\.[ \t]*[\w-]+[ \t]*" * MAX_KEY_PARTS)


@dataclass(frozen=True)
class Settings:
    """A scenario as sensors see it. Per-sensor lists cover only the sensors that it is sent to."""

    seed: int
    sensors: int  # in the whole network
    dimension: int
    estimator: EstimatorSettings
    source: SourceSettings
    longest_delay: int
    data: Request | None = None  # if the measurements are users' own
    theta: list[float] | list[list[float]] | None = None  # a matrix has a row for every sensor
    motion: MotionSettings | None = None
    rounds: int | None = None
    exchanges: int = 1  # rounds in each time step
    lookahead: int = 1
    drift: Dynamics = field(default_factory=Dynamics)
    independent: Sequence[str] = ()  # what is drawn anew in each trial
    faults: OwnFaults = field(default_factory=OwnFaults)

    @classmethod
    def from_toml(cls, text: str) -> Self:
        return from_table(cls, read_toml(text))

    @property
    def rows_per_round(self) -> int:
        return self.data.rows_per_round if self.data else 1

    def fingerprint(self) -> str:
        """The settings that stay fixed in a run, as text, since NaN would not equal itself."""
        without_faults = replace(self, faults=OwnFaults(), longest_delay=0)
        return repr(replace(without_faults, rounds=None, lookahead=1, independent=()))


def time_step(k: Rounds, exchanges: int) -> Rounds:
    """The time step of round k, which indexes the truth, sources and step size. Round 0 gives 0."""
    return -(-k // exchanges)


def measuring_round(time: Ints, exchanges: int) -> Ints:
    """The first round of each time step, in which the sensors measure."""
    return np.where(time > 0, (time - 1) * exchanges + 1, 0)


def read_toml(text: str) -> dict[str, Any]:
    """Parse TOML. Raises ValueError, or RecursionError for brackets nested too deeply."""
    if _LONG_KEY.search(_STRING_OR_COMMENT.sub("x", text)):
        raise ValueError(f"a key has more than {MAX_KEY_PARTS} dotted parts")
    table = tomllib.loads(text)
    try:
        return _restored(table) if PAIRS in text or BYTES in text else table
    except (TypeError, AttributeError) as error:
        raise ValueError(f"{PAIRS} must hold pairs, and {BYTES} text") from error


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {BYTES}:
        return unquote(value[BYTES].encode(), errors="surrogateescape")
    pairs = value[PAIRS] if value.keys() == {PAIRS} else value.items()
    return {key: _restored(item) for key, item in pairs}
