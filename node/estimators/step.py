"""What an algorithm is told about one round."""

from functools import cached_property
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.settings import EstimatorSettings, StepSize
from dremnet.node.sources import Measurements


class Block:
    """Some rounds' measurements and prepared inputs, each as [round, sensor, trial, ...]."""

    def __init__(
        self,
        rounds: range,
        sensors: Ints,
        measured: Measurements,
        inputs: Fields | None,
        settings: EstimatorSettings,
    ) -> None:
        self.rounds, self.measured = rounds, measured
        self._sensors, self._step = sensors, getattr(settings, "step", StepSize())
        self.batch = measured.y.shape[1:]
        self.inputs = inputs and type(inputs)(*map(self._fill, inputs))

    @cached_property
    def phi(self) -> Floats:
        return self._fill(self.measured.phi)

    @cached_property
    def y(self) -> Floats:
        return self._fill(self.measured.y[..., None])

    @cached_property
    def present(self) -> Mask:
        return self._fill(self.measured.present[..., None])

    @cached_property
    def alpha(self) -> Floats:
        return self._fill(self._step.by_sensor(self.rounds)[..., None])

    @cached_property
    def sensor(self) -> Ints:
        return self._fill(self._sensors[None, :, None, None])

    def _fill(self, values: Any) -> Any:
        return np.broadcast_to(values, (len(self.rounds), *self.batch, *values.shape[3:]))


class Step:
    """One round at a sensor. In the simulator, each array has leading axes for the batch.

    Attributes:
        round: The round's number, from 1.
        phi: The regressor, [..., d]. It is 0 where the sensor has no measurement.
        y: The measurement, [..., 1], and likewise 0.
        present: Whether the sensor has a measurement, [..., 1].
        alpha: The scenario's step size for this round, [..., 1].
        sensor: The sensor's id, [..., 1].
        out_degree: How many others the topology has it send to, [..., 1].

    Example:
        def residual(theta, step: dremnet.Step):
            return step.y - np.sum(step.phi * theta, axis=-1, keepdims=True)
    """

    __slots__ = ("_block", "_index", "_out_degree", "backlog", "round")

    def __init__(
        self,
        block: Block,
        k: int,
        where: tuple[Any, ...],
        out_degree: Ints,
        backlog: Floats | None = None,
    ) -> None:
        """`where` picks from the block's axes [sensor, trial]."""
        self.round, self._block, self._out_degree = k, block, out_degree
        self._index = (k - block.rounds.start, *where)
        self.backlog = backlog  # rows [..., row, d + 1] of earlier rounds that are yet to count

    @property
    def phi(self) -> Floats:
        return self._block.phi[self._index]

    @property
    def y(self) -> Floats:
        return self._block.y[self._index]

    @property
    def present(self) -> Mask:
        return self._block.present[self._index]

    @property
    def alpha(self) -> Floats:
        return self._block.alpha[self._index]

    @property
    def sensor(self) -> Ints:
        return self._block.sensor[self._index]

    @property
    def out_degree(self) -> Ints:
        return np.broadcast_to(self._out_degree, self.sensor.shape)

    @property
    def inputs(self) -> Any:
        """This round's part of what the algorithm's `prepare` gave."""
        inputs, index = self._block.inputs, self._index
        return inputs and type(inputs)(*[values[index] for values in inputs])

    def _of_group(self, group: tuple[Any, ...]) -> "Step":
        """The part for some of a batch, which `group` picks from the axes [sensor, trial]."""
        backlog = None if self.backlog is None else self.backlog[group]
        return Step(self._block, self.round, group, self.out_degree[group], backlog)
