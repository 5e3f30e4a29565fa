"""The [[faults]] tables."""

from typing import Annotated

from pydantic import Field, SerializeAsAny, field_validator

from dremnet.coordinator.scenario.section import (
    MAX_ROUNDS,
    Link,
    Positive,
    Probability,
    Seconds,
    Section,
    SensorId,
    by_kind,
    require_sensors,
)
from dremnet.node.common.errors import suggest

MAX_DELAY = 1000


class Fault(Section):
    kind: str
    rounds: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1, max_length=2)] = [1]

    @field_validator("rounds")
    @classmethod
    def _be_in_order(cls, rounds: list[int]) -> list[int]:
        if rounds[0] > rounds[-1]:
            raise ValueError("the first round comes after the last. Write [first, last].")
        return rounds

    @property
    def span(self) -> range:
        """The rounds in which the fault acts. [first] alone means until the end."""
        return range(self.rounds[0], [*self.rounds, MAX_ROUNDS][1] + 1)

    def check(self, where: str, sensors: int) -> None:
        """Raise ValueError if the fault does not fit the rest of the scenario."""


class LinkFault(Fault):
    links: Annotated[list[Link], Field(min_length=1)] | None = None  # absent for every link
    one_way: bool = False

    def check(self, where: str, sensors: int) -> None:
        for link in self.links or ():
            require_sensors(f"{where}.links", link, sensors)
            if link[0] == link[1]:
                raise ValueError(f"{where}.links: {link} joins a sensor to itself.")


class Cut(LinkFault):
    links: Annotated[list[Link], Field(min_length=1)]


class Loss(LinkFault):
    probability: Probability


class Burst(LinkFault):
    """Gilbert and Elliott's model: each link switches between a good state and a bad one."""

    enter: Annotated[float, Field(gt=0, le=1)]
    leave: Annotated[float, Field(gt=0, le=1)]
    probability: Probability = 1.0
    good_probability: Probability = 0.0


class Delay(LinkFault):
    by: Annotated[int, Field(ge=1, le=MAX_DELAY)] = 1
    probability: Probability = 1.0


class Duplicate(LinkFault):
    probability: Probability = 1.0


class Partition(Fault):
    groups: Annotated[list[list[SensorId]], Field(min_length=1)]

    def check(self, where: str, sensors: int) -> None:
        members = [sensor for group in self.groups for sensor in group]
        require_sensors(f"{where}.groups", members, sensors)
        if len(set(members)) < len(members):
            twice = next(sensor for sensor in members if members.count(sensor) > 1)
            raise ValueError(f"{where}.groups: sensor {twice} is listed twice.")


class SensorFault(Fault):
    node: SensorId

    def check(self, where: str, sensors: int) -> None:
        require_sensors(f"{where}.node", [self.node], sensors)


class Crash(SensorFault):
    pass


class Slow(SensorFault):
    seconds: Seconds


class Falsehood(SensorFault):
    """A sensor goes on working, but with wrong numbers. It acts the fault out by itself."""


class Misread(Falsehood):
    """The sensor measures gain * y + offset."""

    gain: float = 1.0
    offset: float = 0.0

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        if (self.gain, self.offset) == (1, 0):
            raise ValueError(f"{where}: a misread needs a 'gain' other than 1, or an 'offset'.")


class Lie(Falsehood):
    """The sensor sends `value` in place of each number, or adds noise of `variance` to it."""

    value: float | None = None
    variance: Positive | None = None

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        if (self.value is None) == (self.variance is None):
            raise ValueError(f"{where}: a lie needs either a 'value' or a 'variance'.")


FAULT_SECTIONS: dict[str, type[Section]] = {
    model.__name__.lower(): model
    for model in (Loss, Burst, Cut, Partition, Delay, Duplicate, Slow, Crash, Misread, Lie)
}


def _unknown(kind: str) -> type[Section]:
    raise ValueError(f"unknown kind '{kind}'. {suggest(kind, FAULT_SECTIONS)}")


AnyFault = Annotated[SerializeAsAny[Fault], by_kind(FAULT_SECTIONS, _unknown)]
