"""Array types and functions. Axes always come in the order round, sensor, trial, component."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dremnet.node.common.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
ONLY_REAL = (
    "dremnet takes real numbers only. Give θ the real and the imaginary parts as entries of their "
    "own, and measure each complex y as two rows."
)


def per_sensor(value: float | list[float]) -> Floats:
    """One value, or one per sensor, shaped to broadcast against [round, sensor, trial]."""
    return np.asarray(value, dtype=float).reshape(-1, 1)


def real(values: ArrayLike, who_gave: str) -> Floats:
    """Convert a user's numbers to floats. Refuse complex ones, as NumPy keeps only real parts."""
    if np.iscomplexobj(values):
        raise InputError(f"{who_gave} complex numbers. {ONLY_REAL}")
    return np.asarray(values, dtype=float)


def fits(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Whether `shape` has every axis of `full`, each at that length or at length 1."""
    return len(shape) == len(full) and all(n in (1, m) for n, m in zip(shape, full, strict=True))


def broadcast(values: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast `values` to `shape`, and skip NumPy's slow call if they have that shape already."""
    return values if values.shape == shape else np.broadcast_to(values, shape)


def with_outputs(phi: Floats, y: Floats) -> Floats:
    """The rows [φ' y], for regressors [..., d] that broadcast against the outputs [...]."""
    return np.concatenate([broadcast(phi, (*y.shape, phi.shape[-1])), y[..., None]], axis=-1)


def triangular_factor(rows: Floats) -> Floats:
    """R with R'R = rows'rows, found without squaring the condition number."""
    return cast(Floats, np.linalg.qr(rows, mode="r"))


def dot(left: Floats, right: Floats) -> Floats:
    """Inner products over the last axis, rounded alike whatever the shape of the batch."""
    total = left[..., 0] * right[..., 0]
    for component in range(1, left.shape[-1]):
        total += left[..., component] * right[..., component]
    return total


def batch_last(values: Floats, axes: int) -> Floats:
    """A view with the last `axes` axes in front.

    With many trials, arrays lie in memory in this order, whatever their shape says. NumPy keeps
    the order of its operands, so its inner loops run over the batch, and not over a few components.
    """
    return values.transpose(*range(-axes, 0), *range(values.ndim - axes))


def batch_first(values: Floats, axes: int) -> Floats:
    """Undo `batch_last`: return a view with the first `axes` axes at the end."""
    return values.transpose(*range(axes, values.ndim), *range(axes))


def take_rows(values: Floats, rows: Ints) -> Floats:
    """`values[rows]` for [sensor, trial, ...], with the batch last in memory if it was so."""
    if values.flags.c_contiguous:
        return values.take(rows, axis=0)
    axes = values.ndim - 2
    return batch_first(batch_last(values, axes).take(rows, axis=axes), axes)


@np.errstate(invalid="ignore")
def mean_of_known(values: Floats, axis: int = -1) -> Floats:
    """The mean of the values that are not NaN. Unlike `np.nanmean`, it never warns."""
    return np.nansum(values, axis) / np.sum(~np.isnan(values), axis)
