"""The end of a run: tells the sensors, and collects each one's `Farewell`."""

import time
from contextlib import suppress

from dremnet.coordinator.membership.roster import Roster
from dremnet.coordinator.metrics.sites import missed_outages
from dremnet.coordinator.process.router import Router
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Status
from dremnet.coordinator.scenario import Scenario
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.protocol.messages import Farewell, Finish, Hello, Leaving, Probe, Span

_HURRIED_SECONDS = 0.5
_REREADING_SECONDS = 120.0  # a sensor may read its file again for its residuals
_LOOK_MS = 200


def shut_down(
    router: Router, roster: Roster, scenario: Scenario, ledger: Ledger, status: Status
) -> dict[int, Farewell]:
    """The farewells of a completed run's sensors, by id."""
    on_data, is_complete = scenario.source.is_data, status == "completed"
    timeout = scenario.network.deadline if is_complete else _HURRIED_SECONDS
    told, counted = set(), ledger.outages if on_data and is_complete else []
    # Sensors that were taken for lost are told too, as a paused one reads this when it wakes.
    for sensor, connection in roster.last_connections.items():
        outages = missed_outages(scenario, counted, sensor, ledger.round)
        missed = [Span(each["first_round"], each["last_round"]) for each in outages]
        finish = Finish(status, ledger.round, ledger.last_round_of(sensor), tuple(missed))
        if router.send(connection, finish):
            told.add(sensor)
    if on_data and is_complete:
        timeout = max(timeout, _REREADING_SECONDS)
    awaited = {sensor: member for sensor, member in roster.ready().items() if sensor in told}
    farewells: dict[int, Farewell] = {}
    give_up = time.monotonic() + timeout
    gone: list[int] = []
    while awaited and time.monotonic() < give_up:
        with suppress(MalformedError):
            if not (received := router.receive(_LOOK_MS)):
                # What a closed connection had sent has been read by now.
                awaited = {s: member for s, member in awaited.items() if s not in gone}
                gone = [s for s, m in awaited.items() if not router.send(m.connection, Probe(0))]
                continue
            connection, key_owner, message = received
            if isinstance(message, Hello):  # the sensor woke up, or joined, just too late
                own_last_round = ledger.last_round_of(message.sensor)
                router.send(connection, Finish(status, ledger.round, own_last_round, ()))
            member = roster.member_at(connection, key_owner)
            if (
                member
                and isinstance(message, Farewell | Leaving)
                and awaited.pop(member.sensor, None)
            ):
                give_up = time.monotonic() + timeout
                if isinstance(message, Farewell) and message.diagnostics and is_complete:
                    farewells[member.sensor] = message
    return farewells
