"""Named tuples of arrays, such as a state or a message, and how they are laid out in a row."""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from dremnet.node.common.arrays import Floats

Fields = tuple[Any, ...]
Named = TypeVar("Named", bound=Fields)
_FEW = 32


def map_fields(function: Callable[..., Any], first: Named, *others: Named) -> Named:
    return type(first)(*map(function, first, *others))


def all_finite(values: Floats) -> bool:
    # A sensor checks a few numbers in every round, and for so few, Python is quicker than NumPy.
    if values.size <= _FEW and math.isfinite(sum(values.ravel().tolist())):
        return True
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)  # quicker than `all`


class FieldLayout(Generic[Named]):
    """Where each field lies in one row of floats. Leading batch axes are left as they are."""

    def __init__(self, example: Named) -> None:
        """Take the shapes from `example`, which holds the fields of a single sensor."""
        self.kind = type(example)
        self.shapes = [np.shape(values) for values in example]
        ends = list(accumulate(map(math.prod, self.shapes), initial=0))
        self.floats = ends[-1]
        self._places = [slice(*place) for place in pairwise(ends)]
        # For each float, NumPy's letter for the kind of number that it stands for.
        self.number_kinds = np.repeat([np.asarray(v).dtype.kind for v in example], np.diff(ends))
        self._is_row = self.shapes == [(self.floats,)]

    def pack(self, fields: Named, batch: tuple[int, ...]) -> Floats:
        if self._is_row:
            return np.asarray(fields[0], dtype=float)
        rows = [np.reshape(values, (*batch, -1)) for values in fields]
        return np.concatenate([np.zeros((*batch, 0)), *rows], axis=-1)

    def unpack(self, packed: Floats) -> Named:
        if self._is_row:
            return self.kind(packed)
        places, batch = zip(self._places, self.shapes, strict=True), packed.shape[:-1]
        return self.kind(*(packed[..., place].reshape(batch + shape) for place, shape in places))
