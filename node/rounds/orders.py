"""Reads a tick's orders into the form in which rounds use them, and remembers recent ones."""

from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Ints
from dremnet.node.estimators.inbox import InLinks
from dremnet.node.protocol.codec import MalformedError, decode_as
from dremnet.node.protocol.messages import Orders, Plan

_REMEMBERED_PLANS = 64


class SensorPlan(NamedTuple):
    """A sensor's part in one round."""

    senders: tuple[int, ...]
    links: InLinks
    awaited: frozenset[int]
    receivers_by_age: tuple[tuple[int, list[int]], ...]
    out_degree: Ints


def orders_reader(
    sensor: int, lookahead: int
) -> Callable[[bytes], tuple[Orders, list[SensorPlan]]]:
    @lru_cache(_REMEMBERED_PLANS)
    def read_plan(frame: bytes) -> SensorPlan:
        return _part_of(sensor, decode_as(Plan, frame))

    @lru_cache(_REMEMBERED_PLANS // lookahead)
    def read_orders(frame: bytes) -> tuple[Orders, list[SensorPlan]]:
        orders = decode_as(Orders, frame)
        if not orders.plans:
            raise MalformedError("orders for no round")
        return orders, [read_plan(plan) for plan in orders.plans]

    return read_orders


def _part_of(sensor: int, plan: Plan) -> SensorPlan:
    senders, weights, ages, receivers, out_ages, out_degree = plan
    is_whole = len(senders) == len(weights) == len(ages) and len(receivers) == len(out_ages)
    if not (is_whole and sensor in senders):
        raise MalformedError("an inconsistent plan")
    by_age: dict[int, list[int]] = {}
    for receiver, age in zip(receivers, out_ages, strict=True):
        by_age.setdefault(age, []).append(receiver)
    arrived = [j == sensor or weight != 0 for j, weight in zip(senders, weights, strict=True)]
    links = InLinks(*(np.array(each)[:, None] for each in (senders, weights, arrived, ages)))
    awaited = frozenset(compress(senders, arrived)) - {sensor}
    return SensorPlan(senders, links, awaited, tuple(by_age.items()), np.array([out_degree]))
