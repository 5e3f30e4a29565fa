"""The floats that a sensor reports of one round."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.protocol.codec import WIRE_FLOAT, pack_floats
from dremnet.node.protocol.messages import Report

_NO_VALUE = np.finfo(float).max  # stands for a metric's NaN, as a report has finite floats only


class ReportedRound(NamedTuple):
    """What the sensors reported of one round. Each array is [sensor, ...]."""

    estimates: Floats
    speaks: Mask | None  # if sensors may be silent
    metrics: dict[str, Floats]


class ReportLayout(NamedTuple):
    """First the estimate, then whether the sensor spoke if it may be silent, then its metrics."""

    dimension: int
    may_be_silent: bool
    metrics: Sequence[str]

    @property
    def floats(self) -> int:
        return self.dimension + self.may_be_silent + len(self.metrics)

    def pack(self, estimate: bytes, spoke: bool, metrics: Floats | None) -> bytes:
        """Return one round's part of a report. `metrics` is None for a sensor that sleeps."""
        if self.may_be_silent:
            estimate += pack_floats(np.array([spoke]))
        if self.metrics:
            known = np.full(len(self.metrics), np.nan) if metrics is None else metrics
            estimate += pack_floats(np.nan_to_num(known, nan=_NO_VALUE))
        return estimate

    def read(
        self, reports: Mapping[int, Report], rounds: int, before: Floats
    ) -> list[ReportedRound]:
        """Split the reports into rounds. A sensor with no report keeps its estimate in `before`."""
        reported = np.full((rounds, len(before), self.floats), _NO_VALUE)
        reported[..., : self.dimension] = before
        came = np.frombuffer(b"".join([each.estimates for each in reports.values()]), WIRE_FLOAT)
        rows = [sensor - 1 for sensor in reports]
        reported[:, rows] = came.reshape(-1, rounds, self.floats).swapaxes(0, 1)
        return list(map(self._read_round, reported))

    def _read_round(self, reported: Floats) -> ReportedRound:
        d = self.dimension
        speaks = reported[:, d] == 1 if self.may_be_silent else None
        columns = enumerate(self.metrics, d + self.may_be_silent)
        metrics = {
            name: np.where(reported[:, j] == _NO_VALUE, np.nan, reported[:, j])
            for j, name in columns
        }
        return ReportedRound(reported[:, :d], speaks, metrics)
