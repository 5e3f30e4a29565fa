"""How far each sensor is from where it should be."""

import numpy as np

from dremnet.node.common.arrays import Floats


def distances(estimates: Floats, theta: list[float] | None) -> Floats:
    """From [..., sensor, d] to [..., sensor]: the norm of the error.

    Without a truth it is the widest gap to the network mean, relative to that parameter's size.
    """
    if theta:
        return np.linalg.norm(estimates - theta, axis=-1)
    size = np.abs(estimates).max(axis=-2, keepdims=True)
    gaps = np.abs(estimates - estimates.mean(axis=-2, keepdims=True))
    return (gaps / np.where(size > 0, size, 1)).max(axis=-1)


def distance_label(theta: list[float] | None, trials: int) -> str:
    if not theta:
        return "relative gap to the network mean"
    return "error of the mean estimate" if trials > 1 else "distance from the truth"
