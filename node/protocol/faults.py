"""The faults that a sensor acts out itself. All others reach it in the plan of each round."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.protocol.typed import from_table


@dataclass(frozen=True)
class Attacking:
    """These sensors send what an `Attack` forges."""

    rounds: range
    nodes: Sequence[int]
    kind: str
    ordinal: int  # 1 for the first fault of this kind on these sensors, 2 for the next, ...
    options: dict[str, Any] = field(default_factory=dict)  # of a plug-in
    value: float | None = None  # `value` and `variance` belong to the kind `lie`
    variance: float | None = None
    offset: float = 0.0  # `offset` and `up`, the receivers pulled upward, belong to `equivocate`
    up: Sequence[int] | None = None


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
    probability: float | Sequence[float]  # a list has one for each of those sensors
    stream: str

    def by_sensor(self, sensors: int) -> Floats:
        """The probability for each sensor of the network."""
        each = np.zeros(sensors)
        each[np.subtract(self.nodes, 1) if self.nodes else ...] = self.probability
        return each


@dataclass(frozen=True)
class OwnFaults:
    attacks: Sequence[Attacking] = ()
    misreadings: Sequence[Misreading] = ()
    sleep: Sequence[Skipping] = ()
    dropouts: Sequence[Skipping] = ()
    has_link_noise: bool = False

    @classmethod
    def read(cls, tables: Sequence[Mapping[str, Any]]) -> Self:
        """Build the faults from the tables that each fault's `for_sensors` returned."""
        attacks, misreadings, seen = [], [], Counter[tuple[Any, ...]]()
        skips: dict[str, list[Skipping]] = {"sleep": [], "dropout": []}
        for table in tables:
            kind, rounds = table["kind"], range(table["rounds"][0], table["rounds"][1] + 1)
            if kind == "misread":
                misreadings.append(from_table(Misreading, {**table, "rounds": rounds}))
            elif kind in skips:
                if kind == "dropout" and rounds and rounds.start == 1:
                    rounds = range(rounds.stop)  # a dropout from round 1 covers measurement 0 too
                stream = fault_stream(table["index"])
                nodes, probability = table.get("nodes"), table["probability"]
                skips[kind].append(Skipping(rounds, nodes, probability, stream))
            elif kind != "noise":
                nodes = table.get("nodes") or [table["node"]]
                seen[kind, *nodes] += 1
                read = {"rounds": rounds, "nodes": nodes, "ordinal": seen[kind, *nodes]}
                attacks.append(from_table(Attacking, {**table, **read}))
        has_link_noise = any(each["kind"] == "noise" for each in tables)
        return cls(attacks, misreadings, skips["sleep"], skips["dropout"], has_link_noise)


def fault_stream(index: int) -> str:
    """Name a fault's random stream by its index, so that variants of a scenario draw alike."""
    return f"fault {index}"
