"""The [topology] table."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, SerializeAsAny

from dremnet.coordinator.scenario.section import (
    Link,
    NonNegative,
    Positive,
    Section,
    by_kind,
    require_length,
    require_sensors,
)
from dremnet.node.common.plugins import find_kind
from dremnet.topologies import TOPOLOGIES
from dremnet.topologies.graph import SUM_TOLERANCE


class TopologySection(Section):
    kind: str

    def check(self, sensors: int) -> None:
        """Raise ValueError if the table does not fit the rest of the scenario."""


class Matrices(TopologySection):
    matrices: Annotated[list[list[list[NonNegative]]], Field(min_length=1)]

    def check(self, sensors: int) -> None:
        for m, matrix in enumerate(self.matrices):
            require_length(f"topology.matrices[{m}]", matrix, sensors, "sensor")
            for i, row in enumerate(matrix):
                where = f"topology.matrices[{m}][{i}]"
                require_length(where, row, sensors, "sensor")
                if not math.isclose(sum(row), 1, abs_tol=SUM_TOLERANCE):
                    raise ValueError(
                        f"{where}: row {i + 1} of matrix {m + 1} sums to {sum(row):.10g}, but the "
                        "weights that a sensor gives must sum to 1."
                    )


class Weighed(TopologySection):
    weights: Literal["metropolis", "uniform"] = "metropolis"


class Grid(Weighed):
    columns: Annotated[int, Field(ge=1)] | None = None


class Random(Weighed):
    probability: Annotated[float, Field(gt=0, le=1)] | None = None


class CustomTopology(Weighed):
    options: dict[str, Any] = Field(default_factory=dict)


class Recorded(Weighed):
    """A topology that may come from a `file`. Loading puts the file's content in its place."""

    file: str | None = None
    labels: list[str] | None = None  # what the file called each sensor

    def check(self, sensors: int) -> None:
        require_length("topology.labels", self.labels, sensors, "sensor")


class Edges(Recorded):
    edges: list[Link]
    directed: bool = False

    def check(self, sensors: int) -> None:
        super().check(sensors)
        require_sensors("topology.edges", [end for edge in self.edges for end in edge], sensors)


class Radius(Recorded):
    radius: NonNegative
    positions: list[Annotated[list[float], Field(min_length=2, max_length=3)]] | None = None

    def check(self, sensors: int) -> None:
        super().check(sensors)
        require_length("topology.positions", self.positions, sensors, "sensor")
        if len({len(position) for position in self.positions or ()}) > 1:
            raise ValueError("topology.positions: some have two coordinates and some have three.")


class Contacts(Recorded):
    contacts: Annotated[
        list[Annotated[list[float], Field(min_length=3, max_length=3)]], Field(min_length=1)
    ]
    slot: Positive | None = None

    def check(self, sensors: int) -> None:
        super().check(sensors)
        ends = [end for contact in self.contacts for end in contact[1:]]
        require_sensors("topology.contacts", ends, sensors)


TOPOLOGY_SECTIONS: dict[str, type[Section]] = dict.fromkeys(
    ("ring", "directed-ring", "line", "star", "complete", "isolated", "ring-edge"), Weighed
) | {
    "matrices": Matrices,
    "grid": Grid,
    "random": Random,
    "random-directed": Weighed,
    "edges": Edges,
    "radius": Radius,
    "contacts": Contacts,
}


def _custom(kind: str) -> type[Section]:
    find_kind(TOPOLOGIES, "topology", kind)
    return CustomTopology


AnyTopology = Annotated[SerializeAsAny[TopologySection], by_kind(TOPOLOGY_SECTIONS, _custom)]
