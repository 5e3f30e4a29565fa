"""How far each sensor is from where it should be."""

from pathlib import Path

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats


@np.errstate(all="ignore")
def distances(estimates: Floats, truth: Floats) -> Floats:
    """From [..., sensor, d] and the truth [..., d] to [..., sensor]: the norm of the error.

    Where the truth is NaN it is the widest gap to the network mean, relative to that parameter.
    """
    if not np.isnan(truth).all():
        return np.hypot.reduce(np.abs(estimates - truth[..., None, :]), axis=-1)
    size = np.abs(estimates).max(axis=-2, keepdims=True)
    gaps = np.abs(estimates - estimates.mean(axis=-2, keepdims=True))
    return (gaps / np.where(size > 0, size, 1)).max(axis=-1)


def distance_label(scenario: Scenario, trials: int, folder: Path) -> str:
    if not scenario.theta:
        return "relative gap to the network mean"
    if (folder / files.SENSOR_MSE).exists():
        return "RMS error over the trials"
    return "error of the mean estimate" if trials > 1 else "distance from the truth"
