"""Estimators. They know no sockets and no clock."""

from typing import Any

from dremnet.node.common.plugins import find_kind
from dremnet.node.estimators import baselines as baselines
from dremnet.node.estimators import drem as drem
from dremnet.node.estimators import least_squares as least_squares
from dremnet.node.estimators.base import ESTIMATORS, Estimator

__all__ = ["ESTIMATORS", "Estimator", "make_estimator"]


def make_estimator(settings: dict[str, Any]) -> Estimator:
    """The estimator that a scenario's sensor settings ask for."""
    chosen = find_kind(ESTIMATORS, "estimator", settings["estimator"]["kind"])
    return chosen(settings["estimator"], settings["dimension"])
