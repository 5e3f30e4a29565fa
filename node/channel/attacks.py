"""What an attacker sends in place of its message."""

from typing import Any, ClassVar

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.plugins import find_kind
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.estimators import Step
from dremnet.node.protocol.faults import Attacking
from dremnet.node.protocol.settings import Settings

ATTACKS: dict[str, type["Attack"]] = {}


class Attack:
    # If it does, it forges once for all receivers, whose id it is given as 0.
    _tells_all_alike: ClassVar[bool] = False

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind:
            ATTACKS[kind] = cls

    def __init__(self, scenario: Settings, fault: Attacking) -> None:
        self.dimension, self.sensors = scenario.dimension, scenario.sensors
        self.options: dict[str, Any] = fault.options

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        raise NotImplementedError("an attack defines forge(self, message, receiver, step)")


class Lie(Attack, kind="lie"):
    """It sends one value in place of each number, or adds normal noise to it."""

    _tells_all_alike = True

    def __init__(self, scenario: Settings, fault: Attacking) -> None:
        super().__init__(scenario, fault)
        self._value, self._variance = map(self.options.get, ("value", "variance"))
        self._seed, self._stream = scenario.seed, f"lie {fault.ordinal}"

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        if self._variance is None:
            return np.full_like(message, self._value)
        keys = stream_keys(self._seed, self._stream, step._trial, step.sensor, step.round)
        return message + self._variance**0.5 * normal(keys, np.arange(message.shape[-1]))


class Attackers:
    """A scenario's attacks. Those of one sensor act in turn, in the scenario's order."""

    def __init__(self, settings: Settings) -> None:
        self._attacks = [
            (find_kind(ATTACKS, "attack", fault.kind)(settings, fault), np.array(fault.nodes))
            for fault in settings.faults.attacks
        ]
        spans = [(fault.rounds.start, fault.rounds.stop) for fault in settings.faults.attacks]
        self._starts, self._stops = np.reshape(spans, (-1, 2)).T

    def in_round(self, k: int) -> list[tuple[Attack, Ints]]:
        """Each attack that acts, with the ids of its sensors."""
        acting = np.flatnonzero((self._starts <= k) & (k < self._stops))
        return [self._attacks[index] for index in acting.tolist()]
