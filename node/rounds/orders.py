"""Reads a tick's orders into the form in which rounds use them, and remembers recent ones."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.protocol.codec import decode_as
from dremnet.node.protocol.messages import Orders, Plan
from dremnet.node.protocol.schema import MalformedError

_REMEMBERED_PLANS = 64


class SensorPlan(NamedTuple):
    """A sensor's part in one round."""

    senders: tuple[int, ...]
    weights: Floats  # [sender, 1]
    awaited: frozenset[int]
    receivers_by_age: tuple[tuple[int, list[int]], ...]


def orders_reader(
    sensor: int, lookahead: int
) -> Callable[[bytes], tuple[Orders, list[SensorPlan]]]:
    """The parts come last round first."""

    @lru_cache(_REMEMBERED_PLANS)
    def read_plan(frame: bytes) -> SensorPlan:
        return _part_of(sensor, decode_as(Plan, frame))

    @lru_cache(_REMEMBERED_PLANS // lookahead)
    def read_orders(frame: bytes) -> tuple[Orders, list[SensorPlan]]:
        orders = decode_as(Orders, frame)
        if not orders.plans:
            raise MalformedError("orders for no round")
        return orders, [read_plan(plan) for plan in reversed(orders.plans)]

    return read_orders


def _part_of(sensor: int, plan: Plan) -> SensorPlan:
    senders, weights, receivers, ages = plan
    if len(senders) != len(weights) or len(receivers) != len(ages) or sensor not in senders:
        raise MalformedError("an inconsistent plan")
    by_age: dict[int, list[int]] = {}
    for receiver, age in zip(receivers, ages, strict=True):
        by_age.setdefault(age, []).append(receiver)
    awaited = frozenset(sender for sender, weight in zip(senders, weights, strict=True) if weight)
    return SensorPlan(
        senders, np.array(weights)[:, None], awaited - {sensor}, tuple(by_age.items())
    )
