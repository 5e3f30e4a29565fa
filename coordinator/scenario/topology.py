"""The [topology] table."""

import math
from functools import cached_property
from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import Field, SerializeAsAny

from dremnet.coordinator.scenario.section import (
    Link,
    NonNegative,
    Positive,
    Probability,
    Section,
    by_kind,
    either,
    require_length,
    require_sensors,
)
from dremnet.node.common.output import list_some, printable
from dremnet.node.common.plugins import require_kind
from dremnet.node.protocol.typed import from_table
from dremnet.topologies import TOPOLOGIES, TopologySettings
from dremnet.topologies.graph import SUM_TOLERANCE

WeightRule = Literal["metropolis", "uniform", "push"]


class TopologySection(Section):
    kind: str

    @cached_property
    def settings(self) -> TopologySettings:
        """The keys of all kinds, as a `Topology` reads them."""
        return from_table(TopologySettings, {k: value for k, value in self if value is not None})

    def check(self, sensors: int) -> None:
        """Raise ValueError if the table does not fit the rest of the scenario."""

    def what_was_read(self, sensors: int) -> str | None:
        """A sentence by which users can tell that their file was understood."""
        return None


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
    weights: WeightRule = "metropolis"
    among: Literal["all", "present"] | None = None


class Ring(Weighed):
    reach: Annotated[int, Field(ge=1)] | None = None


class Grid(Weighed):
    columns: Annotated[int, Field(ge=1)] | None = None


class Random(Weighed):
    probability: Annotated[float, Field(gt=0, le=1)] | None = None


class CustomTopology(Weighed):
    options: dict[str, Any] = Field(default_factory=dict)


class Recorded(Weighed):
    """A topology that may come from a `file`. Loading puts the file's content in its place."""

    file: str | None = None
    columns: list[str | int] | None = None  # which columns of the file to read
    labels: list[str] | None = None  # what the file called each sensor
    origin: str | None = Field(None, exclude=True)  # where the content was just read from

    @property
    def content(self) -> str:
        """A phrase for what the file held besides the sensors, such as "68 two-way links"."""
        raise NotImplementedError

    def what_was_read(self, sensors: int) -> str | None:
        if not self.origin:
            return None
        read = f"Read {sensors:,} sensors and {self.content}, from {self.origin}."
        ids = [(label, str(i)) for i, label in enumerate(self.labels or (), 1)]
        if all(label == i for label, i in ids):
            return read
        # Tables and figures show only ids, so the user is told which label each id stands for.
        names = list_some([f"{i} is {printable(label, 40)}" for label, i in ids], ", ")
        return f"{read} Sensor {names}."

    def check(self, sensors: int) -> None:
        if self.among == "present":
            raise ValueError(
                f"topology.among: the links of '{self.kind}' belong to particular sensors, so they "
                "cannot be laid over others. Use a generated kind, such as a ring."
            )
        require_length("topology.labels", self.labels, sensors, "sensor")


def _has_lists(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(rate, list) for rate in value)


_Rates = Annotated[list[Any], either(_has_lists, list[list[Probability]], list[Probability])]


class Edges(Recorded):
    edges: list[Link]
    directed: bool = False
    weights: Literal[WeightRule, "file"] = "metropolis"  # type: ignore[assignment]
    edge_weights: list[float] | None = None
    delivery: str | int | None = None  # the file's column from which `rates` are read
    time: str | int | None = None  # the file's column from which `times` are read
    slot: Positive | None = None
    # For each link the share of messages that arrive, or the share at each of its `times`.
    rates: _Rates | None = None
    times: list[Annotated[list[float], Field(min_length=1)]] | None = None

    @property
    def content(self) -> str:
        count = len(self._distinct_links)
        links = f"{count:,} {'one' if self.directed else 'two'}-way link{'s' * (count != 1)}"
        if not self.rates:
            return links
        over_time = ", at changing rates" * bool(self.times)
        return f"{links} that deliver {self.mean_rate:.1%} on average{over_time}"

    @property
    def mean_rate(self) -> float:
        return fmean(fmean(rate) if isinstance(rate, list) else rate for rate in self.rates or [1])

    @property
    def _distinct_links(self) -> set[tuple[int, int]]:
        return {(i, j) if self.directed or i < j else (j, i) for i, j in self.edges if i != j}

    def check(self, sensors: int) -> None:
        super().check(sensors)
        require_sensors("topology.edges", [end for edge in self.edges for end in edge], sensors)
        if self.weights == "file":
            self._check_weights()
        if self.rates or self.times or self.delivery or self.time:
            self._check_rates()

    def _check_rates(self) -> None:
        if not self.rates or (self.slot and not self.times):
            raise ValueError("topology: `slot` needs `time`, which needs `delivery` and a `file`.")
        require_length("topology.rates", self.rates, len(self._distinct_links), "distinct link")
        require_length("topology.rates", self.rates, len(self.edges), "link")
        counts = [len(rate) for rate in self.rates if isinstance(rate, list)]
        times = self.times or []
        if counts != list(map(len, times)) or any(each != sorted(each) for each in times):
            raise ValueError("topology.times: must give each link an ascending time for each rate.")

    def _check_weights(self) -> None:
        if self.edge_weights is None:
            raise ValueError(
                "topology.weights: is 'file', but the links have no weights. Write 'i j weight' "
                "on each line, name their column in topology.columns, or give edge_weights."
            )
        require_length("topology.edge_weights", self.edge_weights, len(self.edges), "link")
        first: dict[tuple[int, ...], float] = {}
        for edge, weight in zip(self.edges, self.edge_weights, strict=True):
            link = "-".join(self.labels[end - 1] if self.labels else str(end) for end in edge)
            if weight < 0:
                raise ValueError(f"topology: the link {link} has the negative weight {weight:g}.")
            other = first.setdefault(tuple(edge if self.directed else sorted(edge)), weight)
            if other != weight:
                raise ValueError(
                    f"topology: the link {link} has the weights {other:g} and {weight:g}. Keep "
                    "one, or set topology.directed = true if they are for its two directions."
                )


class Radius(Recorded):
    radius: NonNegative
    positions: list[Annotated[list[float], Field(min_length=2, max_length=3)]] | None = None
    geographic: bool | None = None  # positions are [longitude, latitude], and the radius is in km
    # A distance may pass the radius by this share of the largest coordinate, to allow for rounding.
    tolerance: Annotated[float, Field(ge=0, le=1)] = 1e-14

    @property
    def content(self) -> str:
        return "their longitudes and latitudes" if self.geographic else "their positions"

    def check(self, sensors: int) -> None:
        super().check(sensors)
        require_length("topology.positions", self.positions, sensors, "sensor")
        if len({len(position) for position in self.positions or ()}) > 1:
            raise ValueError("topology.positions: some have two coordinates and some have three.")
        if self.geographic and not self.positions:
            raise ValueError("topology.geographic: needs 'positions' or a 'file'.")
        for position in (self.geographic and self.positions) or ():
            if len(position) != 2 or abs(position[0]) > 360 or abs(position[1]) > 90:
                raise ValueError(
                    f"topology.positions: {position} is not [longitude, latitude] in degrees."
                )


class Contacts(Recorded):
    contacts: Annotated[
        list[Annotated[list[float], Field(min_length=3, max_length=3)]], Field(min_length=1)
    ]
    slot: Positive | None = None

    @property
    def content(self) -> str:
        return f"{len(self.contacts):,} contact{'s' * (len(self.contacts) != 1)}"

    def check(self, sensors: int) -> None:
        super().check(sensors)
        ends = [end for contact in self.contacts for end in contact[1:]]
        require_sensors("topology.contacts", ends, sensors)


TOPOLOGY_SECTIONS: dict[str, type[Section]] = dict.fromkeys(
    ("line", "star", "complete", "isolated", "ring-edge"), Weighed
) | {
    "ring": Ring,
    "directed-ring": Ring,
    "matrices": Matrices,
    "grid": Grid,
    "random": Random,
    "random-directed": Weighed,
    "edges": Edges,
    "radius": Radius,
    "contacts": Contacts,
}


def _custom(kind: str) -> type[Section]:
    require_kind(TOPOLOGIES, "topology", kind)
    return CustomTopology


AnyTopology = Annotated[SerializeAsAny[TopologySection], by_kind(TOPOLOGY_SECTIONS, _custom)]
