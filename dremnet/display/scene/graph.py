"""The network as it is drawn: each sensor's place and error, and each link's state in a round."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.metrics.accuracy import run_curves
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import read_curves, read_rows
from dremnet.coordinator.record.schema import CURVES
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import FieldSource
from dremnet.node.common.arrays import Floats, Ints, mean_of_known
from dremnet.topologies import Topology

_MOST_ON_A_CIRCLE = 60
_SPRING_SENSORS = range(13, 401)  # Fewer sensors look best on a circle, and more take too long.
_SPRING_ROUNDS = 20  # A schedule that never repeats is laid out by so many of its rounds.
_SHAPELESS = (
    *("ring", "directed-ring", "ring-edge", "line"),
    *("complete", "isolated", "random", "random-directed"),
)
LINK_STATES = ("delivered", "delayed", "lost", "down")  # "down": an end is down or asleep
MOST_LINKS = 4000
QUANTILES = (0, 0.25, 0.5, 0.75, 1)  # These are drawn in place of the sensors, if those are many.
_MOST_PHASES = 2000


class Places:
    """Where sensors are drawn. Coordinates run from 0 to 1 on the longer side, with y upwards."""

    def __init__(self, scenario: Scenario, topology: Topology) -> None:
        self._positions = topology.positions
        self.are_real = topology.positions is not None
        self._first = topology.positions(1)[:, :2] if topology.positions else _lay_out(topology)
        self.low, high = self._first.min(axis=0), self._first.max(axis=0)
        targets, self.mobile = np.zeros((0, 2)), 0
        if scenario.motion and topology.settings.positions is None:
            if isinstance(scenario.source, FieldSource):
                targets = np.array(scenario.source.targets)
            corners = np.vstack([[0, 0], [scenario.motion.area] * 2, targets])
            self.low, high = corners.min(axis=0), corners.max(axis=0)
            self.mobile = scenario.motion.mobile
        self.unit = float((high - self.low).max()) or 1.0  # in the scenario's unit of length
        self.size = (high - self.low) / self.unit
        self.targets = (targets - self.low) / self.unit
        self.spacing = self._typical_spacing(scenario.sensors)

    def at(self, k: int) -> Floats:
        """The sensors' coordinates in round k, as [sensor, 2]."""
        points = self._positions(k) if self._positions and self.mobile else self._first
        return (points - self.low) / self.unit

    def _typical_spacing(self, sensors: int) -> float:
        """How far apart neighbouring sensors are drawn, which limits their size."""
        if self.are_real or sensors == 1:
            return 0.55 / math.sqrt(sensors)
        some = self.at(1)[:_MOST_ON_A_CIRCLE]
        distances = np.linalg.norm(some[:, None] - some, axis=2)
        return float(np.median(np.sort(distances, axis=1)[:, 1]))


def _lay_out(topology: Topology) -> Floats:
    n, settings = topology.sensors, topology.settings
    if settings.kind == "grid":
        rows, columns = divmod(np.arange(n), settings.columns or math.ceil(math.sqrt(n)))
        return np.column_stack([columns, -rows]).astype(float)
    if settings.kind == "star" and 3 < n <= _MOST_ON_A_CIRCLE:
        return np.vstack([[0, 0], _circle(n - 1)])
    if settings.kind not in (*_SHAPELESS, "star") and n in _SPRING_SENSORS:
        return _springs(topology)
    return _circle(n) if n <= _MOST_ON_A_CIRCLE else _spiral(n)


def _circle(n: int) -> Floats:
    """n points on a circle, clockwise, with the first two side by side at the top."""
    angles = 2 * np.pi * (np.arange(n) - 0.5) / n
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _spiral(n: int) -> Floats:
    """n points on a spiral, in even steps, so that a ring's neighbours stay side by side."""
    angles = np.sqrt(8 * (np.arange(n) + 1))
    return angles[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])


def _springs(topology: Topology) -> Floats:
    """A spring layout, in which sensors that are ever linked lie close together."""
    import networkx  # slow to load, and needed only here

    n = topology.sensors
    linked = np.zeros((n, n), dtype=bool)
    linked[*links_over(topology, topology.period or _SPRING_ROUNDS).T] = True
    hops = networkx.floyd_warshall_numpy(networkx.from_numpy_array(linked | linked.T))
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # This keeps unlinked parts close.
    distances = {i: dict(enumerate(row)) for i, row in enumerate(hops)}
    layout = networkx.kamada_kawai_layout(networkx.empty_graph(n), dist=distances)
    return np.array([layout[i] for i in range(n)])


class DrawnLinks(NamedTuple):
    by_state: dict[str, Ints]  # each [link, 2]: sender and receiver, counting from 0
    total: int  # more than `by_state` holds if the graph is too dense to draw


def links_of(plan: RoundPlan) -> DrawnLinks:
    """A round's links by state. Of a state that has too many to draw, a random sample is kept."""
    graph = plan.graph
    states = np.zeros(len(graph.senders), dtype=np.int64)
    if plan.link_faults:
        states[plan.link_faults.ages[:, 0] > 0] = LINK_STATES.index("delayed")
        states[plan.link_faults.lost[:, 0]] = LINK_STATES.index("lost")
    if (away := plan.away) is not None:
        states[graph.touching(away)[:, 0]] = LINK_STATES.index("down")
    by_state = {}
    for number, state in enumerate(LINK_STATES):
        slots = np.flatnonzero(graph.is_link & (states == number))
        if len(slots) > MOST_LINKS:
            slots = np.random.default_rng(0).choice(slots, MOST_LINKS, replace=False)
        by_state[state] = np.column_stack([graph.senders[slots], graph.receivers[slots]])
    return DrawnLinks(by_state, graph.link_count)


def links_over(topology: Topology, rounds: int) -> Ints:
    """The [sender, receiver] of each link that the first rounds use, counting from 0."""
    graphs = map(topology.graph, range(1, min(rounds, _MOST_PHASES) + 1))
    codes = [(g.senders * g.size + g.receivers)[g.is_link] for g in graphs]
    return np.column_stack(np.divmod(np.unique(np.concatenate(codes)), topology.sensors))


def links_of_period(topology: Topology) -> Ints:
    """All links of a repeating schedule, to draw behind one round's. Empty if they are too many."""
    if 1 < (period := topology.period or 0) <= _MOST_PHASES:
        links = links_over(topology, period)
        if len(links) <= min(MOST_LINKS, 10 * topology.sensors):
            return links
    return np.zeros((0, 2), dtype=np.int64)


class Measures(NamedTuple):
    """How far sensors are from where they should be, in some rounds."""

    curves: Floats  # [round, curve] for CURVES, which are NaN without a truth
    spread: Floats  # the widest gap between two sensors, relative to that parameter's size
    distances: Floats  # [round, sensor]: from the truth, or else the relative gap to the mean


@np.errstate(all="ignore")
def measure(
    folder: Path, scenario: Scenario, rounds: Ints, estimates: Floats, truth: Floats
) -> Measures:
    """Measure the `estimates` [round, sensor, d]. The spread and the mean ignore NaN sensors."""
    by_name = read_curves(folder, rounds) or run_curves(scenario, rounds, estimates)
    curves = np.column_stack([by_name[name] for name in CURVES])
    low, high = np.fmin.reduce(estimates, axis=1), np.fmax.reduce(estimates, axis=1)
    size = np.maximum(np.abs(low), np.abs(high))
    size[size == 0] = 1
    if (path := folder / files.SENSOR_MSE).exists():
        distances = np.sqrt(read_rows(path, rounds, scenario.sensors))
    elif scenario.theta:
        gaps = np.abs(estimates - truth.reshape(len(rounds), -1, scenario.dimension))
        distances = np.hypot.reduce(gaps, axis=2)
    else:
        gaps = np.abs(estimates - mean_of_known(estimates, axis=1)[:, None])
        distances = (gaps / size[:, None]).max(axis=2)
    return Measures(curves, ((high - low) / size).max(axis=1), distances)


def distance_label(scenario: Scenario, trials: int, folder: Path) -> str:
    if not scenario.theta:
        return "relative gap to the network mean"
    if (folder / files.SENSOR_MSE).exists():
        return "RMS error over the trials"
    return "error of the mean estimate" if trials > 1 else "distance from the truth"
