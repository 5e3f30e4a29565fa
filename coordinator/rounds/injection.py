"""Adds and heals faults in a live run, on request.

An added fault joins the end of the scenario's list, and a healed one gets a last round. So each
keeps its number and its random stream, and the run goes as if it had been scripted so. A fault
that is healed before its first round is on record is marked as withdrawn, and acts in no round.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from pydantic import Field, ValidationError

from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.requests import give_answer, give_receipt, take_requests
from dremnet.coordinator.rounds.timekeeper import Timekeeper, require_real_faults
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.dependencies import try_faults
from dremnet.coordinator.scenario.faults import AnyFault, LinkNoise, PluginAttack
from dremnet.coordinator.scenario.section import MAX_ROUNDS, Round, Section
from dremnet.coordinator.scenario.warnings import why_without_effect
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import name_sensors

_NOT_ALLOWED = "This run is a service. Start its coordinator with --allow-faults to permit that."
_BURST_SECONDS = 0.1  # the longest that a queue of requests keeps the coordinator from its rounds


@dataclass(frozen=True)
class Fault:
    """A fault of a live run.

    Attributes:
        number: Its place among the run's faults, from 1.
        text: What it does, in a few words.
        first_round, last_round: When it acts. The last is None if it lasts until it is healed.
        keys: Its table, as for a scenario's [[faults]].

    Example:
        def describe(fault: dremnet.Fault):
            return f"{fault.text}, from round {fault.first_round}"
    """

    number: int
    text: str
    first_round: int
    last_round: int | None
    keys: dict[str, Any]


def describe_faults(faults: Sequence[AnyFault], k: int | None = None) -> list[Fault]:
    """All the faults, or only those in force in round k if that is given."""
    return [
        Fault(
            number,
            fault.label,
            fault.span.start,
            fault.span.stop - 1 if len(fault.rounds) == 2 else None,
            fault.model_dump(exclude_none=True),
        )
        for number, fault in enumerate(faults, 1)
        if k is None or k in fault.span
    ]


class FaultRequest(Section):
    add: dict[str, Any] | None = None
    duration: Round | None = None  # of what is added
    heal: list[Annotated[int, Field(ge=0)]] = Field(default_factory=list)  # by number
    heal_all: bool = False


class _Answer(NamedTuple):
    name: str
    round: int  # the answer is due once this round has begun
    content: dict[str, Any]


class Injector:
    def __init__(self, recorder: Recorder, timekeeper: Timekeeper, is_allowed: bool) -> None:
        self._recorder, self._timekeeper, self._is_allowed = recorder, timekeeper, is_allowed
        self._waiting: list[_Answer] = []
        self._pause_until = 0.0

    def poll(self, now: float) -> None:
        folder = self._recorder.folder
        if time.monotonic() >= self._pause_until:
            self._take_requests(now)
        begun = self._timekeeper.begun_round(now)
        for answer in [each for each in self._waiting if begun is None or begun >= each.round]:
            give_answer(folder, answer.name, answer.content)
            self._waiting.remove(answer)

    def close(self) -> None:
        """When the run has ended, give the answers that waited for a round that is on record."""
        for answer in self._waiting:
            if self._recorder.ledger.round >= answer.round:
                give_answer(self._recorder.folder, answer.name, answer.content)

    def _take_requests(self, now: float) -> None:
        """Carry out queued requests, then pause as long, so that rounds get half of the time."""
        folder, began = self._recorder.folder, time.monotonic()
        for name, request in take_requests(folder):
            try:
                answer = _Answer(name, *self._carry_out(request, now))
            except InputError as error:
                give_answer(folder, name, {"refusal": str(error)})
            else:
                give_receipt(folder, name, answer.content)
                self._waiting.append(answer)
            if time.monotonic() > began + _BURST_SECONDS:
                break
        ended = time.monotonic()
        self._pause_until = ended + (ended - began)

    def _carry_out(self, asked: Any, now: float) -> tuple[int, dict[str, Any]]:
        """Make the change. Return the round that the answer waits for, and the answer."""
        if not self._is_allowed:
            raise InputError(_NOT_ALLOWED)
        try:
            request = FaultRequest.model_validate(asked)
        except ValidationError:
            raise InputError("The coordinator cannot read that request.") from None
        recorder, k = self._recorder, self._timekeeper.first_open_round(now)
        tables = list(recorder.scenario.resolved["faults"])
        numbers = [fault.number for fault in describe_faults(recorder.scenario.faults, k)]
        healed = numbers if request.heal_all else list(dict.fromkeys(request.heal))
        for number in healed:
            if number not in numbers:
                raise InputError(f"No fault with the number {number} is in force.")
            first = tables[number - 1]["rounds"][0]
            end = {"rounds": [first, k - 1]} if first < k else {"rounds": [k, k], "withdrawn": True}
            tables[number - 1] = tables[number - 1] | end
        scenario, due = load_scenario(recorder.scenario, {"faults": tables}), k
        if request.add is not None:
            scenario, due = _with_fault(scenario, request.add, request.duration, k)
            self._require_plugin(scenario)
            require_real_faults(scenario)
        changed = describe_faults(scenario.faults)
        added = changed[len(tables) :]
        if healed or added:
            self._timekeeper.change_faults(scenario, now)
        for fault in (changed[number - 1] for number in healed):
            recorder.event("fault_healed", k, number=fault.number, reason=fault.text)
        warnings = []
        for fault in added:
            recorder.event("fault_added", fault.first_round, number=fault.number, reason=fault.text)
            if why := why_without_effect(scenario.faults[-1], scenario, scenario.make_topology()):
                warnings.append(f"It has no effect: {why}.")
        return due, {"healed": healed, "added": [f.number for f in added], "warnings": warnings}

    def _require_plugin(self, scenario: Scenario) -> None:
        """Refuse the newest fault if its plug-in fails, or is missing at a sensor that needs it."""
        fault, members = scenario.faults[-1], self._timekeeper.roster.members
        try:
            try_faults(scenario, [fault])
        except InputError as error:
            raise InputError(f"The fault is refused: {error}") from None
        attackers = members.keys() & fault.nodes if isinstance(fault, PluginAttack) else set()
        if lacking := [s for s in attackers if f"attack {fault.kind}" not in members[s].plugins]:
            raise InputError(
                f"The fault is refused: the attack '{fault.kind}' is not loaded at "
                f"{name_sensors(lacking)}. Put its class in a file, and start the run, or each "
                "sensor that you start yourself, with --plugin and that file."
            )


def _first_round_for_delay(faults: Sequence[AnyFault], delay: int, k: int) -> int:
    """The first round from k on in which the sensors are sure to have messages that old.

    They keep old messages only once they know of a delay. An earlier delay that is at least as
    long has made them keep the messages from its own first round, less its length, onwards.
    """
    kept_from = [f.span.start - f.longest_delay for f in faults if f.longest_delay >= delay]
    return max(k, min([k, *kept_from]) + delay)


def _first_round_for_noise(scenario: Scenario, k: int) -> int:
    """The first round from k on in which every delayed message was composed to bear link noise.

    Least squares gives its messages another form once it knows of such noise. Noise on a message
    of the former form would give other numbers than the same fault in a script.
    """
    if scenario.estimator.kind != "least-squares":
        return k
    earlier = [fault.span.start for fault in scenario.faults if isinstance(fault, LinkNoise)]
    return max(k, min([k + scenario.longest_delay, *earlier]))


def _with_fault(
    scenario: Scenario, table: dict[str, Any], duration: int | None, k: int
) -> tuple[Scenario, int]:
    """The scenario with one more fault from round k on, and the round to wait for."""
    earlier = scenario.resolved["faults"]

    def load(keys: dict[str, Any]) -> Scenario:
        try:
            return load_scenario(scenario, {"faults": [*earlier, table | keys]})
        except InputError as error:
            text = str(error).removeprefix(f"faults[{len(earlier)}]").lstrip(".: ")
            raise InputError(f"The fault is refused: {text}") from None

    fault = load({}).faults[-1]
    soonest = _first_round_for_delay(scenario.faults, fault.longest_delay, k)
    if isinstance(fault, LinkNoise):
        soonest = _first_round_for_noise(scenario, k)
    first = fault.span.start if "rounds" in table else soonest
    if "rounds" in table and duration:
        raise InputError("Give the fault's rounds or how long it lasts, and not both.")
    if first < soonest:
        raise InputError(f"The fault is refused: it can begin in round {soonest:,} at the soonest.")
    if first > (scenario.rounds or MAX_ROUNDS):
        raise InputError(f"The fault is refused: the run ends before round {first:,}.")
    if "rounds" in table:
        return load({}), k
    return load({"rounds": [first, first + duration - 1] if duration else [first]}), first
