"""The faults that a sensor acts out itself. All others reach it in the plan of each round."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Attacking:
    """These sensors send what an `Attack` forges."""

    rounds: range
    nodes: Sequence[int]
    kind: str
    options: dict[str, Any]
    ordinal: int  # it is the first, second, ... fault of its kind on these sensors


@dataclass(frozen=True)
class Misreading:
    """The sensor measures gain * y + offset."""

    rounds: range
    node: int
    gain: float
    offset: float


@dataclass(frozen=True)
class Skipping:
    """These sensors, or all, leave out a round's measurement by chance."""

    rounds: range
    nodes: Sequence[int] | None
    probability: float
    stream: str


@dataclass(frozen=True)
class OwnFaults:
    attacks: Sequence[Attacking] = ()
    misreadings: Sequence[Misreading] = ()
    sleep: Sequence[Skipping] = ()
    has_link_noise: bool = False

    @classmethod
    def read(cls, tables: Sequence[Mapping[str, Any]]) -> Self:
        """From what each fault's `for_sensors` gave."""
        attacks, misreadings, sleep, seen = [], [], [], Counter[tuple[Any, ...]]()
        for table in tables:
            kind, rounds = table["kind"], range(table["rounds"][0], table["rounds"][1] + 1)
            if kind == "misread":
                misreadings.append(
                    Misreading(rounds, table["node"], table["gain"], table["offset"])
                )
            elif kind == "sleep":
                stream = fault_stream(table["index"])
                sleep.append(Skipping(rounds, table.get("nodes"), table["probability"], stream))
            elif kind != "noise":
                nodes = table["nodes"]
                seen[kind, *nodes] += 1
                attacks.append(Attacking(rounds, nodes, kind, table["options"], seen[kind, *nodes]))
        return cls(attacks, misreadings, sleep, any(each["kind"] == "noise" for each in tables))


def fault_stream(index: int) -> str:
    """A fault's draws are named by its place in its scenario, so variants meet the same ones."""
    return f"fault {index}"
