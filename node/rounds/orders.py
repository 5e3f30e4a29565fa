"""Reads plans into the form in which rounds use them, and remembers recent ones."""

from collections.abc import Callable, Collection
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from dremnet.node.channel.attacks import OutLinks
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.estimators.inbox import InLinks
from dremnet.node.protocol.codec import MalformedError, decode_as
from dremnet.node.protocol.messages import Orders, Plan

_REMEMBERED_PLANS = 64


class Post(NamedTuple):
    """Receivers that get the same message at the same time."""

    age: int
    seconds: float
    receivers: list[int]


class SensorPlan(NamedTuple):
    """A sensor's part in one round."""

    senders: tuple[int, ...]
    links: InLinks
    awaited: frozenset[int]
    posts: tuple[Post, ...]
    out_links: OutLinks
    out_degree: Ints
    asleep: bool
    noise: Floats | None  # the variance for each sender, [sender, 1]
    is_down: bool
    is_fresh: bool

    def without(self, sensor: int, missing: Collection[int]) -> "SensorPlan":
        """Return the plan with the weights of the `missing` senders moved to `sensor` itself."""
        senders, weights, arrived, ages = self.links
        is_lost = np.isin(senders, list(missing))
        unused = weights * is_lost
        weights = weights - unused + (senders == sensor) * sum(unused)
        return self._replace(links=InLinks(senders, weights, arrived & ~is_lost, ages * ~is_lost))


def plan_reader(sensor: int) -> Callable[[bytes], SensorPlan]:
    return lru_cache(_REMEMBERED_PLANS)(lambda frame: _part_of(sensor, decode_as(Plan, frame)))


def orders_reader(
    sensor: int, lookahead: int
) -> Callable[[bytes], tuple[Orders, list[SensorPlan]]]:
    read_plan = plan_reader(sensor)

    @lru_cache(_REMEMBERED_PLANS // lookahead)
    def read_orders(frame: bytes) -> tuple[Orders, list[SensorPlan]]:
        orders = decode_as(Orders, frame)
        if not orders.plans:
            raise MalformedError("orders for no round")
        return orders, [read_plan(plan) for plan in orders.plans]

    return read_orders


def _part_of(sensor: int, plan: Plan) -> SensorPlan:
    senders, weights, ages, receivers, out_ages, out_degree, asleep, noise, seconds = plan[:9]
    seconds = seconds or (0.0,) * len(receivers)
    is_whole = len(senders) == len(weights) == len(ages) == len(noise or ages)
    is_whole &= len(receivers) == len(out_ages) == len(seconds) and min(noise, default=0) >= 0
    if not (is_whole and sensor in senders):
        raise MalformedError("an inconsistent plan")
    alike: dict[tuple[int, float], list[int]] = {}
    for receiver, age, wait in zip(receivers, out_ages, seconds, strict=True):
        alike.setdefault((age, wait), []).append(receiver)
    arrived = [j == sensor or weight != 0 for j, weight in zip(senders, weights, strict=True)]
    links = InLinks(*(np.array(each)[:, None] for each in (senders, weights, arrived, ages)))
    awaited = frozenset(compress(senders, arrived)) - {sensor}
    posts = tuple(Post(*when, who) for when, who in alike.items())
    variances = np.array(noise)[:, None] if any(noise) else None
    out = OutLinks(np.array([sensor - 1]), np.array(receivers, np.int64) - 1)
    degree = np.array([out_degree])
    return SensorPlan(
        senders, links, awaited, posts, out, degree, asleep, variances, plan.is_down, plan.is_fresh
    )
