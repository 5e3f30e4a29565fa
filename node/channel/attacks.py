"""What an attacker sends in place of its message."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dremnet.node.channel.checks import checked_forge
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.plugins import find_kind, is_built_in, register_kind
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.estimators import Step
from dremnet.node.protocol.faults import Attacking
from dremnet.node.protocol.settings import Settings

ATTACKS: dict[str, type["Attack"]] = {}


class Attack:
    """A fault that decides what a sensor sends. A subclass names its `kind` and gives `forge`.

    The attacker itself goes on with its true message, and is left out of the MSE. A round may be
    done again after a fault, so keep no state on `self`.

    Attributes:
        dimension: d, the length of θ.
        sensors: The number of sensors in the network.
        options: The fault's `options`.

    Example:
        class TwoFaced(dremnet.Attack, kind="two-faced"):
            def forge(self, message, receiver, step):
                return message + np.where(receiver % 2, 5.0, -5.0)
    """

    # If it does, it forges once for all receivers, whose id it is given as 0.
    _tells_all_alike: ClassVar[bool] = False

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        register_kind(ATTACKS, "attack", kind, cls)

    def __init__(self, scenario: Settings, fault: Attacking) -> None:
        self.dimension, self.sensors = scenario.dimension, scenario.sensors
        self.options: dict[str, Any] = fault.options

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        """What the receiver gets in place of the message. Leading axes are links and trials.

        Args:
            message: All the numbers of the attacker's true message, [..., floats].
            receiver: The receiver's id, [..., 1].
            step: The attacker's round, as its estimator is given it.
        """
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


class Equivocate(Attack, kind="equivocate"):
    """It pulls some receivers up and all others down, which can keep a network from agreeing."""

    def __init__(self, scenario: Settings, fault: Attacking) -> None:
        super().__init__(scenario, fault)
        offset, up = self.options["offset"], self.options.get("up", slice(1, None, 2))
        self._offsets = np.full(self.sensors + 1, -offset)  # by id
        self._offsets[up] = offset

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        return message + self._offsets[receiver]


class Forger(NamedTuple):
    """One attack, ready to be called."""

    forge: Callable[[Floats, Ints, Step], Floats]
    senders: Ints  # they count from 0
    tells_all_alike: bool


class Attackers:
    """A scenario's attacks. Those of one sensor act in turn, in the scenario's order."""

    def __init__(self, settings: Settings) -> None:
        self._forgers = []
        for fault in settings.faults.attacks:
            attack = find_kind(ATTACKS, "attack", fault.kind)(settings, fault)
            forge = attack.forge if is_built_in(type(attack)) else checked_forge(attack)
            self._forgers.append(Forger(forge, np.array(fault.nodes) - 1, attack._tells_all_alike))
        spans = [(fault.rounds.start, fault.rounds.stop) for fault in settings.faults.attacks]
        self._starts, self._stops = np.reshape(spans, (-1, 2)).T

    def in_round(self, k: int) -> list[Forger]:
        acting = np.flatnonzero((self._starts <= k) & (k < self._stops))
        return [self._forgers[index] for index in acting.tolist()]
