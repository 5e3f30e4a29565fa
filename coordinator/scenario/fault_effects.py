"""What a kind of fault works with: the arrays that it marks, and its seeded draws.

The last axis of each array is the trial. A real run has one, and the simulator many at once.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dremnet.node.channel.channels import Channel, LinkSet
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.random_streams import StreamKeys, chance, uniform

# The search for a Markov chain's state first looks back this many rounds, and then ever more.
_LOOK_BACK = 16
_MOST_DRAWS_AT_ONCE = 1 << 18
_MOST_REMEMBERED_CHAINS = 1 << 24


@dataclass(frozen=True)
class Given:
    """A message that a receiver used, though no record explains how its sender came to send it."""

    # An empty list is silence. None means the message that the sender's last recorded state gives.
    values: list[float] | None


class _Effects:
    """Arrays that are all 0 until a fault marks them. Each is made when it is first asked for."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def has(self, name: str) -> bool:
        """False if no fault can have marked this array."""
        return name in vars(self)

    def part(self, rows: Ints | slice, trial: int) -> Self:
        """These `rows` of each array, for one place on the trial axis."""
        part = type(self)((self.shape[0] if isinstance(rows, slice) else len(rows), 1))
        for name in vars(self).keys() - {"shape"}:
            setattr(part, name, getattr(self, name)[rows, trial : trial + 1])
        return part


def _zeros(kind: type) -> Any:
    """Declares an array of `_Effects`, with entries of this kind."""
    return cached_property(lambda effects: np.zeros(effects.shape, kind))


class LinkFaults(_Effects):
    """What happens to each message of a round, shaped [slot of the graph, trial]."""

    lost: Mask = _zeros(bool)
    ages: Ints = _zeros(np.int64)  # how many rounds late it is
    doubled: Mask = _zeros(bool)
    noise: Floats = _zeros(float)  # the variance that is added to each of its numbers
    seconds: Floats = _zeros(float)  # how long it takes
    seconds_per_byte: Floats = _zeros(float)
    # This has a `Given` where the message arrives whatever else happens, and elsewhere 0.
    given: NDArray[np.object_] = _zeros(object)


class SensorFaults(_Effects):
    """What happens to each sensor in a round, shaped [sensor, trial]."""

    down: Mask = _zeros(bool)
    killed: Mask = _zeros(bool)  # It is down, and will come back with its estimate and no more.
    asleep: Mask = _zeros(bool)
    reset: Mask = _zeros(bool)  # It begins the round with its estimate and no other memory.
    late: Floats = _zeros(float)  # by how many seconds it starts the round late

    @property
    def away(self) -> Mask | None:
        """The sensors that are down or asleep, or None if there are none."""
        away = [getattr(self, name) for name in ("down", "asleep") if self.has(name)]
        return either if away and (either := away[0] | away[-1]).any() else None

    def ids(self, name: str) -> list[int]:
        """The ids of those that the array `name` marks in the first trial."""
        return (np.flatnonzero(getattr(self, name)[:, 0]) + 1).tolist() if self.has(name) else []

    def mark(self, name: str, ids: Collection[int]) -> None:
        if ids:
            getattr(self, name)[[sensor - 1 for sensor in ids]] = True


class LinkChains:
    """The latest known state of one fault's Markov chain on every link that graphs may have.

    Without it, each new graph would trace the chains of its links back to the fault's beginning.
    """

    def __init__(self, sensors: int, trials: int) -> None:
        self._shape = sensors, sensors, trials
        self.fit_in_memory = sensors * sensors * trials <= _MOST_REMEMBERED_CHAINS

    @cached_property
    def latest(self) -> Ints:
        """The state by receiver, sender and trial.

        It is 2k if the chain was good in round k, 2k + 1 if it was bad, and 0 if it is not known.
        """
        return np.zeros(self._shape, np.int64)


class FaultDraws:
    """One fault's random streams, one for each link or sensor in each trial.

    Each stream has two draws in a round, which depend only on the seed and the round. So any round
    can be planned again, or without those before it.
    """

    def __init__(
        self,
        make_keys: Callable[[], StreamKeys],
        chains: LinkChains | None = None,
        places: tuple[Ints, ...] = (),
    ) -> None:
        """`places` says where the links of these streams lie in `chains`."""
        self._make_keys, self._places = make_keys, places
        self._chains = chains if chains and chains.fit_in_memory else None
        self._known: tuple[int, Mask] | None = None  # the chain's latest round and state

    @cached_property
    def _keys(self) -> StreamKeys:
        return self._make_keys()

    def chance(self, k: int, probability: float | Floats) -> Mask:
        """True with this probability, by round k's first draw."""
        return chance(self._keys, k, probability)

    def uniform(self, k: int) -> Floats:
        """Round k's second draw, between 0 and 1."""
        return uniform(self._keys, 2 * k + 1)

    def markov_chain(self, k: int, first: int, enter: float, leave: float) -> Mask:
        """Which streams are in the bad state in round k. All are in the good one before `first`.

        A round's second draw u makes a good stream bad if u < enter, and leaves a bad one bad if
        u < 1 - leave. If both tests agree, the earlier state does not matter. Looking back to such
        a round gives the state in any round, even of a link that the graph has not held before.
        """
        since, known = first - 1, np.zeros(self._keys.shape, bool)
        if self._known and self._known[0] <= k:
            since, known = self._known
        if since == k - 1:
            bad = self.uniform(k) < np.where(known, 1 - leave, enter)
        elif self._chains is None:
            bad = self._look_back(k, np.full(known.shape, since), known, enter, leave)
        else:
            rounds, was_bad = np.divmod(self._chains.latest[self._places], 2)
            is_nearer = (since < rounds) & (rounds <= k)
            known = np.where(is_nearer, was_bad == 1, known)
            bad = self._look_back(k, np.where(is_nearer, rounds, since), known, enter, leave)
            self._chains.latest[self._places] = 2 * k + bad
        self._known = k, bad
        return bad

    def _look_back(self, k: int, since: Ints, known: Mask, enter: float, leave: float) -> Mask:
        """The states in round k, given each stream's `known` state in its round `since`."""
        flips = enter > 1 - leave  # then a round that does not forget the state inverts it
        bad, undecided = known ^ (flips & ((k - since) % 2 == 1)), since < k
        t, width = k, _LOOK_BACK
        while count := int(undecided.sum()):
            rounds, floor = np.arange(t, max(t - width, 0), -1), since[undecided]
            u = uniform(self._keys[undecided][:, None], 2 * rounds + 1)
            forgets = ((u < enter) == (u < 1 - leave)) & (rounds > floor[:, None])
            latest, is_found = forgets.argmax(axis=1), forgets.any(axis=1)
            is_flipped = flips & ((k - rounds[latest]) % 2 == 1)
            state = (u[np.arange(count), latest] < enter) ^ is_flipped
            bad[undecided] = np.where(is_found, state, bad[undecided])
            t, width = t - width, max(min(2 * width, _MOST_DRAWS_AT_ONCE // count), _LOOK_BACK)
            undecided[undecided] = ~is_found & (floor < t)
        return bad


@dataclass
class Targets:
    """The sensors or links that one fault acts on."""

    at: tuple[Ints | slice, slice]  # where they lie in each array of the effects
    draws: FaultDraws


@dataclass
class LinkTargets(Targets):
    """Those of one graph's links that a fault acts on. Each graph has targets of its own."""

    make_links: Callable[[], LinkSet]
    channel: Channel | None  # if the fault is a plug-in's
    by_link: NDArray[Any] | None = None  # the fault's own cache, with a value for each link

    @cached_property
    def links(self) -> LinkSet:
        """Made on demand, as few faults need it, and a random graph has new links each round."""
        return self.make_links()
