"""Questions about the connectivity of graphs. Sensors count from 0 here."""

from bisect import bisect_left
from functools import partial

import numpy as np

from dremnet.topologies.graph import Ints

_FEW_LINKS = 50_000  # Up to this many, a plain search takes less time than loading SciPy.
_VERY_FEW_LINKS = 1000  # Up to this many, it even beats a call to SciPy once that is loaded.


def components(size: int, senders: Ints, receivers: Ints) -> Ints:
    """For each sensor, the number of its strongly connected component."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    links = csr_array((np.ones(len(senders)), (senders, receivers)), shape=(size, size))
    return connected_components(links, connection="strong")[1]


def strongly_connected(
    members: Ints, senders: Ints, receivers: Ints, few: int = _FEW_LINKS
) -> bool:
    """Whether every member can reach every other. The links must join members only."""
    if len(members) <= 1 or len(senders) < len(members):
        return len(members) <= 1
    size, root = int(members.max()) + 1, int(members[0])
    if len(senders) > few:
        return len(np.unique(components(size, senders, receivers)[members])) == 1
    return all(
        _count_reached(size, root, tails, heads) == len(members)
        for tails, heads in ((senders, receivers), (receivers, senders))
    )


def closed_groups(members: Ints, senders: Ints, receivers: Ints) -> list[Ints]:
    """The strongly connected groups of `members` that hear nothing from outside, largest first."""
    if not len(senders):
        return list(members[:, None])
    if strongly_connected(members, senders, receivers):
        return [members]
    component = components(int(members.max()) + 1, senders, receivers)
    listening = component[receivers[component[senders] != component[receivers]]]
    closed = members[~np.isin(component[members], listening)]
    closed = closed[np.argsort(component[closed], kind="stable")]
    groups = np.split(closed, np.flatnonzero(np.diff(component[closed])) + 1)
    return sorted(groups, key=lambda group: (-len(group), group[0]))


def parts_of(members: Ints, senders: Ints, receivers: Ints) -> list[Ints]:
    """The strongly connected groups of `members`, in the order of their first members."""
    if strongly_connected(members, senders, receivers):
        return [members] if len(members) else []
    component = components(int(members.max()) + 1, senders, receivers)[members]
    return [members[component == number] for number in dict.fromkeys(component.tolist())]


def cut_off(members: Ints, senders: Ints, receivers: Ints) -> Ints:
    """The members outside the largest strongly connected component."""
    if strongly_connected(members, senders, receivers):
        return members[:0]
    if not len(senders):
        return members[1:]
    component = components(int(members.max()) + 1, senders, receivers)[members]
    return members[component != component[np.bincount(component)[component].argmax()]]


def smallest_window(members: Ints, links: list[Ints]) -> int:
    """The least h such that any h consecutive rounds are jointly strongly connected.

    `links` holds [senders, receivers] for each round. All rounds together must be connected.
    """
    senders, receivers = np.concatenate(links, axis=1)
    offsets = np.cumsum([0, *(pairs.shape[1] for pairs in links)])

    def connected(first: int, stop: int) -> bool:
        span = slice(offsets[first], offsets[stop])
        return strongly_connected(members, senders[span], receivers[span], _VERY_FEW_LINKS)

    h, first = 1, 0
    while first + h <= len(links):
        # Every window that contains a connected stretch is connected, so such windows are skipped.
        if h > 1 and connected(first + h // 2, first + h):
            first += h // 2 + 1
        elif connected(first, first + h):
            first += 1
        else:
            too_short, enough = h, h + 1
            while first + enough <= len(links) and not connected(first, first + enough):
                too_short, enough = enough, enough + 2 * (enough - too_short)
            enough = min(enough, len(links) - first + 1)
            stops = range(first + too_short + 1, first + enough)
            h = too_short + 1 + bisect_left(stops, True, key=partial(connected, first))
            first += 1
    return h


def _count_reached(size: int, root: int, tails: Ints, heads: Ints) -> int:
    order = np.argsort(tails)
    starts = np.searchsorted(tails[order], np.arange(size + 1)).tolist()
    targets = heads[order].tolist()
    seen, waiting = {root}, [root]
    while waiting:
        sensor = waiting.pop()
        for target in targets[starts[sensor] : starts[sensor + 1]]:
            if target not in seen:
                seen.add(target)
                waiting.append(target)
    return len(seen)
