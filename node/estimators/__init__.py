"""The estimators. They only compute, and use neither sockets nor the time of day."""

from typing import Any

from dremnet.node.common.plugins import find_kind
from dremnet.node.estimators import kalman as kalman
from dremnet.node.estimators import least_squares as least_squares
from dremnet.node.estimators import lms as lms
from dremnet.node.estimators import pooled as pooled
from dremnet.node.estimators.algorithm import ESTIMATORS, Algorithm
from dremnet.node.estimators.drem import estimator as estimator
from dremnet.node.estimators.drem import local_pe as local_pe
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.old_least_squares import OLD_RULE_UNTIL, OldLeastSquares
from dremnet.node.estimators.simple import Estimator, EstimatorAlgorithm
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.settings import Settings

__all__ = ["ESTIMATORS", "Algorithm", "Estimator", "Inbox", "Step", "make_algorithm"]


def make_algorithm(settings: Settings) -> Algorithm[Any, Any]:
    chosen = find_kind(ESTIMATORS, "estimator", settings.estimator.kind)
    if chosen is least_squares.LeastSquares and OLD_RULE_UNTIL in settings.estimator.options:
        return OldLeastSquares(settings)
    if issubclass(chosen, Estimator):
        return EstimatorAlgorithm(settings, chosen)
    assert issubclass(chosen, Algorithm)
    return chosen(settings)
