"""The schedule that the coordinator hands out ahead, for rounds by the clock.

Every sensor has its *usual* plans: those of the topology's period without any fault, which repeat.
A round that differs from them gets plans of its own, some minutes ahead. A sensor that is out of
touch for longer falls back on the usual ones, and its log says so.
"""

import math
from collections.abc import Iterator
from functools import cache, partial

from dremnet.coordinator.planning.planner import Planner, RoundPlan
from dremnet.coordinator.rounds.grant import split_plan
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.writing import settings_toml
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.protocol.messages import Schedule, Span

_AHEAD_SECONDS = 600.0
_MOST_PLANS = 500_000  # the most that the coordinator holds for all sensors together
_CHUNK_ROUNDS = 32  # the most planned at once, so that planning holds up nothing else
# At a very short period a chunk grows up to this many rounds, to stay this many seconds ahead.
_LONGEST_CHUNK, _LEAD_SECONDS = 128, 0.5
_MOST_AT_ONCE = 1024  # plans in one message


def own_faults(scenario: Scenario, sensor: int) -> tuple[Span, ...]:
    """The rounds of each fault that the sensor acts out itself, and so must know of in time."""
    spans = (fault.span for fault in scenario.faults if fault.for_sensors(sensor))
    return tuple(Span(span.start, span.stop - 1) for span in spans)


class ScheduleAhead:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._planner = scenario, Planner(scenario)
        self.own_faults = cache(partial(own_faults, scenario))
        self._last_round = scenario.rounds or MAX_ROUNDS
        self._ahead = min(
            math.ceil(_AHEAD_SECONDS / scenario.period), _MOST_PLANS // scenario.sensors
        )
        with wrap_errors("The topology"):
            graphs = map(self._planner.topology.graph, range(1, self._planner.cycle + 1))
            self._usual = [split_plan(RoundPlan(0, graph)).frames for graph in graphs]
        self._chunks: list[tuple[int, list[list[bytes]]]] = []  # a first round, and [round][sensor]
        self._planned_until = 0

    def usual_plans(self, sensor: int) -> tuple[bytes, ...]:
        return tuple(frames[sensor - 1] for frames in self._usual)

    def change_faults(self, scenario: Scenario, k: int) -> None:
        """The plans from round k on are made again."""
        self._scenario = scenario
        self.own_faults = cache(partial(own_faults, scenario))
        self._planner.change_faults(scenario)
        self._chunks = [(first, plans[: k - first]) for first, plans in self._chunks if first < k]
        self._planned_until = min(self._planned_until, k - 1)

    def extend(self, present: int) -> tuple[int, list[list[bytes]]] | None:
        """Plan a few more rounds, if any are due. Returns them if they differ from the usual."""
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) <= present:
            del self._chunks[0]
        first = max(self._planned_until + 1, present)
        if first > min(present + self._ahead, self._last_round):
            return None
        lacking = present + math.ceil(_LEAD_SECONDS / self._scenario.period) - first
        last = min(first + min(max(lacking, _CHUNK_ROUNDS), _LONGEST_CHUNK) - 1, self._last_round)
        self._planned_until = last
        # A sensor comes back from a fault in the round after it.
        spans = (fault.span for fault in self._scenario.all_faults)
        if self._planner.is_usual(last) and not any(
            s.start <= last and first <= s.stop for s in spans
        ):
            return None
        plans = map(self._planner.scripted_round, range(first, last + 1))
        self._chunks.append((first, [split_plan(plan).frames for plan in plans]))
        return self._chunks[-1]

    def schedules(self, sensor: int, k: int) -> Iterator[Schedule]:
        """All that a sensor must be told for the rounds from k on, whatever it knew before."""
        scenario = self._scenario
        script = Schedule(k, (), (), settings_toml(scenario, sensor), self.own_faults(sensor))
        plans: list[bytes] = []
        for first, chunk in self._chunks:
            for t, frames in enumerate(chunk, first):
                if t < k:
                    continue
                if t != script.first_round + len(plans) or len(plans) == _MOST_AT_ONCE:
                    yield script._replace(plans=tuple(plans))
                    script, plans = Schedule(t), []
                plans.append(frames[sensor - 1])
        yield script._replace(plans=tuple(plans))
