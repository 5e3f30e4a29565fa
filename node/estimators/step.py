"""What an algorithm is told about one round."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask, batch_first, batch_last, broadcast
from dremnet.node.common.errors import InputError
from dremnet.node.common.random_streams import StreamKeys, Streams, normal, uniform
from dremnet.node.estimators.fields import Fields
from dremnet.node.model.observation import Measurements, Rows
from dremnet.node.protocol.estimator_settings import EstimatorSettings
from dremnet.node.protocol.settings import time_step

_DRAWS_PER_ROUND = 1 << 32


class RoundBlock:
    """Some rounds' measurements and prepared inputs, each as [round, sensor, trial, ...].

    With several `exchanges` it holds only the rounds that measure, and `rounds` are time steps.
    """

    def __init__(
        self,
        rounds: range,
        sensors: Ints,
        measured: Measurements,
        inputs: Fields | None,
        settings: EstimatorSettings,
        exchanges: int = 1,
    ) -> None:
        self.rounds, self.measured, self.exchanges = rounds, measured, exchanges
        self._sensors, self._settings = sensors, settings
        self.batch, self.rows_per_round = measured.y.shape[1:], len(measured.y) // len(rounds)
        self.inputs = inputs and type(inputs)(*map(self._fill, inputs))

    @cached_property
    def rows(self) -> Rows:
        return Rows(*map(self._fill, self.measured.by_round(len(self.rounds))))

    @cached_property
    def phi(self) -> Floats:
        if self.rows_per_round > 1:
            raise InputError(
                f"step.phi is the one row of a scalar measurement, but this source gives "
                f"{self.rows_per_round} rows. Use step.H, which is [..., row, d]."
            )
        return self._fill(self.measured.phi)

    @cached_property
    def alpha(self) -> Floats:
        return self._fill(self._settings.step.by_sensor(self.rounds)[..., None])

    @cached_property
    def sensor(self) -> Ints:
        return self._fill(self._sensors[None, :, None, None])

    def repeated(self, k: int, copies: int) -> "RoundBlock":
        """A block of round k alone, with its trials repeated `copies` times."""
        time = time_step(k, self.exchanges)
        place, rounds = time - self.rounds.start, range(time, time + 1)

        def repeat(values: Any, count: int = 1) -> Any:
            at = slice(place * count, (place + 1) * count)
            if values.shape[2] == 1:
                return values[at]
            axes = values.ndim - 3
            return batch_first(np.tile(batch_last(values[at], axes), copies), axes)

        (phi, y, present), rows = self.measured, self.rows_per_round
        y = np.tile(y[place * rows : (place + 1) * rows], copies)
        measured = Measurements(repeat(phi, rows), y, repeat(present, rows))
        inputs = self.inputs and type(self.inputs)(*map(repeat, self.inputs))
        return RoundBlock(rounds, self._sensors, measured, inputs, self._settings, self.exchanges)

    def _fill(self, values: Any) -> Any:
        """Broadcast `values` to all the axes. The view is read-only, as a round may be redone."""
        view = broadcast(values.view(), (len(self.rounds), *self.batch, *values.shape[3:]))
        view.flags.writeable = False
        return view


class Step:
    """One round at a sensor. In the simulator, each array has leading axes for the batch.

    Attributes:
        round: The round's number, from 1.
        exchanges: How many rounds a time step has. Sensors measure in its first round alone.
        time: The time step's number, from 1.
        exchange: How many rounds of the time step came before this one.
        measures: Whether this is the time step's first round.
        H: The regressors, [..., row, d]. A row is 0 where the sensor did not measure it.
        phi: The one row of a scalar measurement, [..., d].
        y: The measurement, [..., row], and likewise 0. A scalar measurement is [..., 1].
        present: Whether the sensor measured each row, [..., row].
        alpha: The scenario's step size for this time step, [..., 1].
        sensor: The sensor's id, [..., 1].
        out_degree: How many others the topology has it send to, [..., 1].

    Example:
        def residual(theta, step: dremnet.Step):
            return step.y - np.sum(step.phi * theta, axis=-1, keepdims=True)
    """

    # Plug-ins may add no attributes, as the simulator gives `send` and `update` different Steps.
    __slots__ = (
        *("round", "exchanges", "time", "exchange", "measures", "backlog"),
        *("_block", "_index", "_out_degree", "_streams", "_where"),
    )

    def __init__(
        self,
        block: RoundBlock,
        k: int,
        where: tuple[Any, ...],
        out_degree: Ints,
        streams: Streams,
        backlog: Floats | None = None,
    ) -> None:
        """`where` picks from the block's axes [sensor, trial]."""
        self._block, self._where = block, where
        self._out_degree, self._streams = out_degree, streams
        self.round, self.exchanges = k, block.exchanges
        before, self.exchange = divmod(k - 1, block.exchanges)
        self.time, self.measures = before + 1, not self.exchange
        self._index: tuple[Any, ...] = (self.time - block.rounds.start, *where)
        self.backlog = backlog  # rows [..., row, d + 1] of earlier rounds that are yet to count

    @property
    def H(self) -> Floats:
        return self._measured(self._block.rows.H)

    @property
    def phi(self) -> Floats:
        return self._measured(self._block.phi)

    @property
    def y(self) -> Floats:
        return self._measured(self._block.rows.y)

    @property
    def present(self) -> Mask:
        return self._measured(self._block.rows.present)

    @property
    def alpha(self) -> Floats:
        return self._block.alpha[self._index]

    @property
    def sensor(self) -> Ints:
        return self._block.sensor[self._index]

    @property
    def out_degree(self) -> Ints:
        return np.broadcast_to(self._out_degree, (*self._block.batch, 1))[self._where]

    @property
    def inputs(self) -> Any:
        """This time step's part of what the algorithm's `prepare` gave."""
        inputs, index = self._block.inputs, self._index
        return inputs and type(inputs)(*[values[index] for values in inputs])

    def uniform(self, purpose: str, width: int) -> Floats:
        """Seeded draws between 0 and 1, [..., width], of this sensor, trial and round.

        They are the same in a sensor process, in the simulator and in replay.

        Args:
            purpose: A name of your choice. Draws with different names are independent, and `send`
                and `update` get the same for the same name.
            width: How many to draw.

        Example:
            def speaks(step: dremnet.Step):
                return step.uniform("speak", 1) < 0.3
        """
        return self._draw(uniform, f"step uniform {purpose}", width)

    def normal(self, purpose: str, width: int) -> Floats:
        """Seeded standard normal draws, [..., width].

        Args:
            purpose, width: As for `uniform`.

        Example:
            def masked(theta, step: dremnet.Step):
                return theta + 0.1 * step.normal("mask", theta.shape[-1])
        """
        return self._draw(normal, f"step normal {purpose}", width)

    def _measured(self, values: Any) -> Any:
        """This step's part of `values`, or zeros in a round that only exchanges messages."""
        return np.zeros_like(values[self._index]) if self.exchange else values[self._index]

    def _draw(self, draw: Callable[[StreamKeys, Ints], Floats], purpose: str, width: int) -> Floats:
        return draw(self._keys(purpose), self.round * _DRAWS_PER_ROUND + np.arange(width))

    def _keys(self, purpose: str) -> StreamKeys:
        """The keys of this sensor's stream in this trial, [..., 1]."""
        return self._streams.keys(purpose)[(*self._where, ..., None)]

    def _at(self, where: tuple[Any, ...]) -> "Step":
        """Return this step for the [sensor, trial] selection `where`, without the backlog."""
        return Step(self._block, self.round, where, self._out_degree, self._streams)
