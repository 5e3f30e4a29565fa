"""What an attacker sends in place of its message."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dremnet.node.channel.checks import CheckedAttack
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.plugins import find_kind, is_built_in, register_kind
from dremnet.node.common.random_streams import branch, normal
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

    # True if all receivers get the same. `forge` may then be called just once, with receiver id 0.
    _tells_all_alike: ClassVar[bool] = False

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        register_kind(ATTACKS, "attack", kind, cls)

    def __init__(self, scenario: Settings, fault: Attacking) -> None:
        self.dimension, self.sensors = scenario.dimension, scenario.sensors
        self.options: dict[str, Any] = deepcopy(fault.options)
        self._fault = fault

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        """What the receiver gets in place of the message. Leading axes are links and trials.

        Args:
            message: All the numbers of the attacker's true message, [..., floats].
            receiver: The receiver's id, [..., 1].
            step: The attacker's round, as its estimator is given it.
        """
        raise NotImplementedError("an attack defines forge(self, message, receiver, step)")


class LieAttack(Attack, kind="lie"):
    """Sends one value in place of each number of the message, or adds normal noise to each."""

    _tells_all_alike = True

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        if self._fault.variance is None:
            return np.full_like(message, self._fault.value)
        keys = branch(step._keys(f"lie {self._fault.ordinal}"), step.round)
        return message + self._fault.variance**0.5 * normal(keys, np.arange(message.shape[-1]))


class EquivocationAttack(Attack, kind="equivocate"):
    """Pulls some receivers up and all others down, which can keep a network from agreeing."""

    def __init__(self, scenario: Settings, fault: Attacking) -> None:
        super().__init__(scenario, fault)
        self._offsets = np.full(self.sensors + 1, -fault.offset)  # by id
        self._offsets[slice(1, None, 2) if fault.up is None else fault.up] = fault.offset

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        return message + self._offsets[receiver]


class OutLinks(NamedTuple):
    """The two ends of each link on which something may be sent. Sensors count from 0 here."""

    senders: Ints  # A single sender is broadcast over all links.
    receivers: Ints


class Forged(NamedTuple):
    """The messages that attackers send in one round."""

    senders: Ints  # counting from 0
    # Each link as sender * sensors + receiver, sorted, or None if all receivers get the same
    links: Ints | None
    messages: Floats  # [sender or link, ..., float]


class _Call(NamedTuple):
    """One call of an attack's `forge`, which fills some of the rows of `Forged.messages`."""

    forge: Callable[[Floats, Ints, Step], Floats]
    rows: Ints
    receivers: Ints


class Attackers:
    """A scenario's attacks. Several by one sensor are applied in the scenario's order."""

    def __init__(self, settings: Settings) -> None:
        faults, self._sensors = settings.faults.attacks, settings.sensors
        self._attacks = [find_kind(ATTACKS, "attack", each.kind)(settings, each) for each in faults]
        self._forges = [
            attack.forge if is_built_in(type(attack)) else CheckedAttack(attack).forge
            for attack in self._attacks
        ]
        self._senders = [np.subtract(fault.nodes, 1) for fault in faults]
        self._starts, self._stops = np.array([(f.rounds.start, f.rounds.stop) for f in faults]).T
        self._may_be_late = settings.longest_delay > 0
        # Most rounds have the same attacks and links as the one before, so `_calls` is reused.
        self._last: tuple[Any, Ints | None] = None, None

    def forge(self, message: Floats, step: Step, links: OutLinks) -> Forged | None:
        """Forge this round's `message`, which is one sensor's [float], or all sensors' [sensor,
        trial, float]. Returns None if none of those sensors attacks."""
        acting = ((self._starts <= step.round) & (step.round < self._stops)).nonzero()[0].tolist()
        if not acting:
            return None
        alone = int(step.sensor[0]) - 1 if message.ndim == 1 else None
        is_alike = all(self._attacks[index]._tells_all_alike for index in acting)
        receivers = None if is_alike else links.receivers
        if self._last[0] != (acting, alone) or self._last[1] is not receivers:
            self._last = (acting, alone), receivers
            self._arrange(acting, alone, None if is_alike else links, message.shape[1:-1])
        if not self._calls:
            return None
        # A sensor process has the place (0, 0) on the axes [sensor, trial].
        places, trial = (self._rows, ()) if alone is None else (0 * self._rows, (0,))
        forged = np.atleast_2d(message)[places]
        for forge, rows, ids in self._calls:
            forged[rows] = forge(forged[rows], ids, step._at((places[rows], *trial)))
        return Forged(self._rows, self._links, forged)

    def _arrange(
        self, acting: list[int], alone: int | None, links: OutLinks | None, trials: tuple[int, ...]
    ) -> None:
        """Lay out a row of `Forged` for each attacker's link, or each attacker without `links`."""
        n, senders = self._sensors, np.unique(np.concatenate([self._senders[i] for i in acting]))
        senders = senders if alone is None else senders[senders == alone]
        self._links, receivers = None, 0 * senders - 1
        if links:
            if self._may_be_late:  # a late message may go over any link of a later graph
                links = OutLinks(np.repeat(senders, n), np.tile(np.arange(n), len(senders)))
            chosen = np.isin(links.senders, senders) & (links.senders != links.receivers)
            self._links = np.unique((links.senders * n + links.receivers)[chosen])
            senders, receivers = np.divmod(self._links, n)
        self._rows, self._calls = senders, list[_Call]()
        for index in acting:
            if len(rows := np.flatnonzero(np.isin(senders, self._senders[index]))):
                ids = (receivers[rows] + 1).reshape(-1, *[1] * len(trials), 1)
                ids = np.broadcast_to(ids, (len(rows), *trials, 1))
                self._calls.append(_Call(self._forges[index], rows, ids))
