"""The earlier rule of least squares, which replays records that have no `corrected_from`.

Short of full rank, it moves the estimate as little as possible in scaled columns, which can be far
in the user's units. The scales depend on the exact factor, so LAPACK always computes it here.
"""

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.linear_algebra import Triangle
from dremnet.node.estimators import factors
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.least_squares import FactorMessage, FactorState, LeastSquares
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.settings import Settings

OLD_RULE_UNTIL = "old_rule_until"  # a key of estimator.options: the last round solved this way


class OldLeastSquares(LeastSquares):
    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._triangle = _LapackTriangle(self.dimension, self.dimension + 1)

    def update(self, state: FactorState, step: Step, inbox: Inbox[FactorMessage]) -> FactorState:
        new = super().update(state, step, inbox)
        if step.round > self.options[OLD_RULE_UNTIL]:
            return new
        return new._replace(anchor=_solve(self._triangle.unpack(new.factor), state.anchor))


class _LapackTriangle(Triangle):
    def _is_large(self, batch: tuple[int, ...]) -> bool:
        return False


def _solve(factor: Floats, previous: Floats) -> Floats:
    (r, scale), z = factors.scale_columns(factor[..., :-1]), factor[..., -1:]
    full_rank = factors.has_full_rank(r)
    theta = (previous * scale)[..., None]
    theta[full_rank] = np.linalg.solve(r[full_rank], z[full_rank])
    short = ~full_rank & np.isfinite(r).all(axis=(-2, -1))
    residual = z[short] - r[short] @ theta[short]
    theta[short] += np.linalg.pinv(r[short], rcond=factors.RANK_TOLERANCE) @ residual
    return theta[..., 0] / scale
