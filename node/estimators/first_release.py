"""How the first release solved least squares, kept so that its run folders replay.

Short of full rank it moved the estimate as little as possible in scaled columns, which can be far
in the user's own. The scales depend on the very factor that LAPACK gives, so that is kept too.
"""

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.linear_algebra import Triangle
from dremnet.node.estimators import factors

UNTIL = "first_release_until"  # replay's key in estimator.options: the last round solved this way


class LapackTriangle(Triangle):
    def _is_large(self, batch: tuple[int, ...]) -> bool:
        return False


def solve(factor: Floats, previous: Floats) -> Floats:
    (r, scale), z = factors.scale_columns(factor[..., :-1]), factor[..., -1:]
    full_rank = factors.has_full_rank(r)
    theta = (previous * scale)[..., None]
    theta[full_rank] = np.linalg.solve(r[full_rank], z[full_rank])
    short = ~full_rank & np.isfinite(r).all(axis=(-2, -1))
    residual = z[short] - r[short] @ theta[short]
    theta[short] += np.linalg.pinv(r[short], rcond=factors.RANK_TOLERANCE) @ residual
    return theta[..., 0] / scale
