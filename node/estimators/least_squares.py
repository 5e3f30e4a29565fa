"""Distributed least squares in square-root form, after Xie, Zhang and Guo."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.estimators.base import Estimator
from dremnet.node.sources import Measurements

_RANK_TOLERANCE = 1e-11  # below this share of its column, a pivot is rounding error


class LeastSquares(Estimator, kind="least-squares"):
    """Add [φ' y] to the local information, and average the information with the neighbours'.

    The information is a triangular factor [R z] with R'R = Σφφ' and R'z = Σφy, and the estimate
    solves Rθ = z. It converges if the sensors' regressors together have full rank; no single
    sensor's need to. The state is the estimate followed by the factor's upper triangle.
    """

    def __init__(self, settings: dict[str, Any], dimension: int) -> None:
        super().__init__(settings, dimension)
        self._rows, self._columns = np.triu_indices(dimension, m=dimension + 1)
        self._retained = np.sqrt(settings["forgetting"])
        self.floats_per_message = len(self._rows)

    def start(self, estimate: Floats) -> Floats:
        no_information = np.zeros((*estimate.shape[:-1], self.floats_per_message))
        return np.concatenate([estimate, no_information], axis=-1)

    def estimate(self, state: Floats) -> Floats:
        return state[..., : self.dimension]

    def prepare(self, rounds: range, measured: Measurements) -> Floats:
        phi = np.broadcast_to(measured.phi, (*measured.y.shape, self.dimension))
        rows = np.concatenate([phi, measured.y[..., None]], axis=-1)
        batches = np.moveaxis(rows.reshape(len(rounds), -1, *rows.shape[1:]), 1, -2)
        return batches if batches.shape[-2] == 1 else triangular_factor(batches)

    def advance(self, state: Floats, terms: Floats) -> Floats:
        # A round without data forgets nothing, or a long silence would erase everything.
        retained = np.where(terms.any(axis=(-2, -1), keepdims=True), self._retained, 1)
        return self._triangulate(np.concatenate([retained * self._unpack(state), terms], axis=-2))

    def send(self, state: Floats, terms: Floats) -> Floats:
        return super().send(state[..., self.dimension :], terms)

    def combine(self, weights: Floats, messages: Floats) -> Floats:
        # R'R = Σ_j a_ij R_j'R_j, by QR of the stacked √a_ij [R_j z_j]
        factors = np.moveaxis(self._unpack(np.sqrt(weights) * messages), 0, -3)
        return self._triangulate(factors.reshape(*factors.shape[:-3], -1, self.dimension + 1))

    def update(self, state: Floats, combined: Floats, terms: Floats) -> Floats:
        information = super().update(state, combined, terms)
        estimate = self._solve(self._unpack(information), self.estimate(state))
        return np.concatenate([estimate, information], axis=-1)

    def facts(self, state: Floats) -> dict[str, list[float]]:
        scaled, scale = _scale_columns(self._unpack(state[self.dimension :])[:, :-1])
        _, sigma, vt = np.linalg.svd(scaled)
        sigma = np.maximum(sigma, 1e-30)
        return {
            "unit_errors": (np.linalg.norm(vt.T / sigma, axis=1) / scale).tolist(),  # √diag (R'R)⁻¹
            "condition": [max(sigma[0], 1.0) / float(sigma[-1])],
            "weakest_direction": vt[-1].tolist(),
        }

    def _solve(self, factor: Floats, previous: Floats) -> Floats:
        (r, scale), z = _scale_columns(factor[..., :-1]), factor[..., -1:]
        full_rank = np.abs(np.diagonal(r, axis1=-2, axis2=-1)).min(axis=-1) > _RANK_TOLERANCE
        if full_rank.all():
            return np.linalg.solve(r, z)[..., 0] / scale
        theta = (previous * scale)[..., None]
        theta[full_rank] = np.linalg.solve(r[full_rank], z[full_rank])
        # Directions that no measurement has reached yet keep their previous estimate.
        short = ~full_rank & np.isfinite(r).all(axis=(-2, -1))
        residual = z[short] - r[short] @ theta[short]
        theta[short] += np.linalg.pinv(r[short], rcond=_RANK_TOLERANCE) @ residual
        return theta[..., 0] / scale

    def _unpack(self, packed: Floats) -> Floats:
        factor = np.zeros((*packed.shape[:-1], self.dimension, self.dimension + 1))
        factor[..., self._rows, self._columns] = packed
        return factor

    def _triangulate(self, stacked: Floats) -> Floats:
        return triangular_factor(stacked)[..., self._rows, self._columns]


def _scale_columns(r: Floats) -> tuple[Floats, Floats]:
    """Divide each column by a power of two near its size, so that units do not decide the rank."""
    scale = np.ldexp(1.0, np.frexp(np.abs(r).max(axis=-2))[1])
    return r / scale[..., None, :], scale
