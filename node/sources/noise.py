"""The shapes of measurement noise."""

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.random_streams import StreamKeys, normal, uniform
from dremnet.node.protocol.settings import Plain


def unit_noise(shape: Plain, keys: StreamKeys, positions: Ints) -> Floats:
    """Draws of mean 0 and variance 1. Outliers are Gaussian draws, of which some are enlarged."""
    kind = shape["kind"]
    if kind == "uniform":
        return np.sqrt(3) * (2 * uniform(keys, positions) - 1)
    if kind == "laplace":
        ratio = uniform(keys, 2 * positions) / uniform(keys, 2 * positions + 1)
        return np.log(ratio) / np.sqrt(2)
    if kind == "student-t":  # Bailey's form of the Box-Muller transform
        dof = shape["dof"]
        radius = np.sqrt((dof - 2) * np.expm1(-2 / dof * np.log(uniform(keys, 2 * positions))))
        return radius * np.cos(2 * np.pi * uniform(keys, 2 * positions + 1))
    draws = normal(keys, positions)
    if kind == "outliers":
        # Another stream picks them, so all other draws are those of the run without outliers.
        draws = np.where(
            uniform(~keys, positions) < shape["probability"], shape["scale"] * draws, draws
        )
    return draws
