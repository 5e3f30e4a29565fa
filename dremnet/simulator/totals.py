"""What is kept of many trials: sums for each recorded round, and a few figures of each trial."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgpack
import numpy as np

from dremnet.coordinator.metrics.accuracy import error_sums, squared_errors
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import DivergenceError
from dremnet.node.model.truth import Truth

_BUFFER_FLOATS = 1 << 16
_BUFFER_ROUNDS = 1024
_PACKED_ENTRIES = 512


class Entries:
    """One trial's lines of rounds.jsonl, compressed, as random faults add a line in every round."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []
        self._latest: list[Entry] = []

    def append(self, entry: Entry) -> None:
        self._latest.append(entry)
        if len(self._latest) == _PACKED_ENTRIES:
            self._packed.append(zlib.compress(msgpack.packb(self._latest), 1))
            self._latest = []

    def __iter__(self) -> Iterator[Entry]:
        for packed in self._packed:
            yield from msgpack.unpackb(zlib.decompress(packed))
        yield from self._latest


@dataclass
class Totals:
    """Sums over trials. Errors and traffic are also sampled in some unrecorded rounds."""

    trials: int
    sampled_rounds: Ints
    is_recorded: Mask  # for each sampled round
    errors: Floats  # [sampled round, 3]: see `error_sums`
    traffic: Floats  # [sampled round, 2]: the messages sent so far, and the seconds that passed
    estimates: Floats  # [recorded round, sensor, d]
    sensor_errors: Floats  # [recorded round, sensor], squared
    # [recorded round, 2, sensor, metric]: the sums of a plug-in's metrics, and their counts
    metrics: Floats
    metric_names: Sequence[str]
    # [2]: the summed squared error of the sound sensors that are up at the end, and their count
    remaining: Floats
    # For each batch, [trial, 3]: the last round's MSE, and the means of V1 and V2 in steady rounds
    by_trial: list[Floats]
    ledger: Ledger  # of the first trial, like the entries
    entries: Entries
    overflows: dict[int, DivergenceError] = field(default_factory=dict)  # by trial

    @property
    def rounds(self) -> Ints:
        """The recorded rounds."""
        return self.sampled_rounds[self.is_recorded]

    @np.errstate(all="ignore")  # the errors of a diverging estimator overflow before it does
    def add(self, other: "Totals") -> None:
        """Add the sums of `other`, which holds the trials that come next."""
        self.trials += other.trials
        self.errors += other.errors
        self.traffic += other.traffic
        self.estimates += other.estimates
        self.sensor_errors += other.sensor_errors
        self.metrics += other.metrics
        self.remaining += other.remaining
        self.by_trial += other.by_trial
        self.overflows |= other.overflows

    @np.errstate(invalid="ignore")
    def mean_metrics(self) -> dict[str, Floats]:
        means = self.metrics[:, 0] / self.metrics[:, 1]
        return {name: means[..., index] for index, name in enumerate(self.metric_names)}


class Sampler:
    """Buffers the sampled rounds of one scenario in a batch, and sums many of them at once."""

    def __init__(
        self, scenario: Scenario, trials: Sequence[int], steady: range, metric_names: Sequence[str]
    ) -> None:
        self.ledger, self.entries = Ledger(scenario.sensors), Entries()
        self._truth, self._sound = Truth(scenario.setup(trials)), scenario.sound
        self._metric_names = metric_names
        self._metrics = [np.zeros((2, scenario.sensors, len(metric_names)))]  # round 0 has none
        shape = scenario.dimension, scenario.sensors, len(trials)
        length = np.clip(_BUFFER_FLOATS // np.prod(shape), 1, _BUFFER_ROUNDS)
        self._buffer, self._traffic = np.empty((length, *shape)), np.empty((length, 2, len(trials)))
        self._waiting: list[tuple[int, bool]] = []
        self._reduced: list[tuple[Any, ...]] = []  # each has the first six arrays of `Totals`
        self._steady, self._by_trial = steady, np.zeros((len(trials), 3))

    def add(self, k: int, estimates: Floats, traffic: Floats, is_recorded: bool = True) -> None:
        """Sample round k. `estimates` are [sensor, trial, d], and `traffic` is [2, trial]."""
        if len(self._waiting) == len(self._buffer):
            self._reduce()
        self._buffer[len(self._waiting)] = estimates.transpose(2, 0, 1)
        self._traffic[len(self._waiting)] = traffic
        self._waiting.append((k, is_recorded))

    def add_metrics(self, metrics: Floats) -> None:
        """`metrics` are those of the next recorded round, as [sensor, trial, metric]."""
        self._metrics.append(np.stack([np.nansum(metrics, axis=1), np.sum(~np.isnan(metrics), 1)]))

    def totals(self, down: Mask) -> Totals:
        """The batch's totals. `down` marks who is down in the last round, as [sensor, trial]."""
        last, estimates = self._waiting[-1][0], self._buffer[len(self._waiting) - 1]
        errors = estimates - self._truth.in_rounds(np.array([last]))[0].transpose(2, 0, 1)
        counted = ~down & self._sound[:, None]
        remaining = np.array([np.square(errors[:, counted]).sum(), counted.sum()])
        self._reduce()
        sums: list[Any] = [np.concatenate(parts) for parts in zip(*self._reduced, strict=True)]
        sums += [np.stack(self._metrics), self._metric_names, remaining, [self._by_trial]]
        sums += [self.ledger, self.entries]
        return Totals(len(self._by_trial), *sums)

    def _reduce(self) -> None:
        rounds, is_recorded = map(np.array, zip(*self._waiting, strict=True))
        held, traffic = self._buffer[: len(rounds)], self._traffic[: len(rounds)].sum(axis=2)
        truth = self._truth.in_rounds(rounds).transpose(0, 3, 1, 2)
        errors = squared_errors(held, truth, self._sound)
        recorded = held.sum(axis=-1).swapaxes(1, 2)[is_recorded], errors.by_sensor[is_recorded]
        self._reduced.append((rounds, is_recorded, error_sums(errors), traffic, *recorded))
        self._by_trial[:, 0], self._waiting = errors.v1[-1] + errors.v2[-1], []
        if self._steady and (is_steady := rounds >= self._steady.start).any():
            parts = np.stack([errors.v1[is_steady], errors.v2[is_steady]], axis=-1)
            self._by_trial[:, 1:] += parts.sum(axis=0) / len(self._steady)
