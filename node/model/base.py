"""The base of all sources of measurements: y = θ'φ + w, with its noise and misreadings."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask, batch_first, batch_last, dot, per_sensor
from dremnet.node.common.plugins import is_built_in
from dremnet.node.common.random_streams import (
    StreamKeys,
    Streams,
    chance,
    many_normal,
    normal,
    uniform,
)
from dremnet.node.model.drift import Truth
from dremnet.node.protocol.settings import Plain, Settings

SOURCES: dict[str, type["Source"]] = {}


class Measurements(NamedTuple):
    """Measurements of consecutive rounds. An axis of length 1 stands for "the same for all"."""

    phi: Floats  # [round, sensor, trial, d]
    y: Floats  # [round, sensor, trial]
    present: Mask  # [round, sensor, trial]; phi and y are 0 where a sensor has no new row


@dataclass(frozen=True)
class Setup:
    """The part of a scenario that some sensors need: one of them, or all in the simulator."""

    settings: Settings
    sensors: Ints
    trials: Ints


class Source:
    """Synthetic measurements y = θ'φ + w. A subclass names its `kind` and gives `regressors`.

    Attributes:
        sensors: The ids to measure for: one in a sensor process, and all in the simulator.
        dimension: d, the length of θ.
        options: The scenario's `source.options`.

    Example:
        class Rotating(dremnet.Source, kind="rotating"):
            def regressors(self, rounds):
                angle = 0.3 * np.outer(rounds, self.sensors)
                return np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    """

    first_round: ClassVar[int] = 0
    live = False  # rows come when they come, so they can be neither read ahead nor read again
    ended = 0  # the first round in which no sensor has data left, once that is known

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind == "files" or (kind in SOURCES and is_built_in(SOURCES[kind])):
            raise ValueError(f"the source kind '{kind}' is built in. Choose another name.")
        if kind:
            SOURCES[kind] = cls

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.sensors = setup.sensors
        self.dimension: int = setup.settings.dimension
        self.settings = setup.settings.source
        self.options: dict[str, Any] = self.settings.get("options", {})
        self.__truth = Truth(setup.settings, setup.trials)  # mangled, as plug-ins have own names
        self.__follows_drift = False
        self.__streams = Streams(setup.settings.seed, setup.sensors, setup.trials)

    def regressors(self, rounds: range) -> Floats:
        """φ for each round and each of `self.sensors`: [round, sensor, d], or with a trial axis.

        Args:
            rounds: A range of round numbers. Its length varies with the size of the run, so φ of
                a round must not depend on where the range begins.
        """
        raise NotImplementedError("a source defines regressors(self, rounds)")

    def normal(self, purpose: str, rounds: range, width: int) -> Floats:
        """Seeded standard normal draws, shaped [round, sensor, trial, width].

        Args:
            purpose: A name of your choice. Draws with different names are independent.
            rounds: Any range, also one that begins earlier than was asked for, or below 0. A
                round's draws are always the same, so a source can look back.
            width: How many to draw for each round, sensor and trial.

        Example:
            class DelayLine(dremnet.Source, kind="delay-line"):
                def regressors(self, rounds):
                    lags = range(self.dimension)
                    earlier = [range(rounds.start - j, rounds.stop - j) for j in lags]
                    return np.concatenate([self.normal("u", r, 1) for r in earlier], axis=-1)
        """
        return self.__draw(normal, purpose, rounds, width)

    def uniform(self, purpose: str, rounds: range, width: int) -> Floats:
        """Seeded draws between 0 and 1, shaped [round, sensor, trial, width].

        Args:
            purpose, rounds, width: As for `normal`.

        Example:
            class Binary(dremnet.Source, kind="binary"):
                def regressors(self, rounds):
                    return np.sign(self.uniform("bits", rounds, self.dimension) - 0.5)
        """
        return self.__draw(uniform, f"uniform {purpose}", rounds, width)

    def measure(self, rounds: range) -> Measurements:
        """Measure `rounds`. Calls come in order, and without gaps unless the source is live."""
        phi, y = self._regressors_and_outputs(rounds, self._noise("noise", rounds, 1)[..., 0])
        if np.any(self.settings["regressor_noise_variance"]):
            phi = phi + self._noise("regressor_noise", rounds, self.dimension)
        return Measurements(phi, y, np.ones((len(rounds), len(self.sensors), 1), dtype=bool))

    def facts(self, estimate: Floats) -> dict[str, list[float]]:
        """What a single sensor says about its data, given its last `estimate`."""
        return {}

    def _regressors_and_outputs(self, rounds: range, noise: Floats) -> tuple[Floats, Floats]:
        phi = np.asarray(self.regressors(rounds), dtype=float)
        given, expected = phi.shape, (*noise.shape, self.dimension)
        if phi.ndim == 3:
            phi = phi[:, :, None]
        fits = phi.ndim == 4 and all(n in (1, m) for n, m in zip(phi.shape, expected, strict=True))
        if not fits or given[-1] != self.dimension:
            raise ValueError(
                f"regressors(rounds) gave the shape {given}, where [round, sensor, d] is "
                f"{(*expected[:2], self.dimension)} and [round, sensor, trial, d] is {expected}. "
                "Give one for each of `rounds` and `self.sensors`. The draws of self.normal have "
                "all four axes, so a factor for each sensor needs the shape [sensor, 1, 1]."
            )
        phi = np.broadcast_to(phi, (*expected[:2], phi.shape[2], self.dimension))
        # y = θ'φ + w
        return phi, dot(phi, self._theta_in(rounds)) + noise

    def _noise(self, purpose: str, rounds: range, width: int) -> Floats:
        deviation = np.sqrt(per_sensor(self.settings[f"{purpose}_variance"]))
        if shape := self.settings.get(purpose):
            return deviation[..., None] * self.__draw(
                partial(_unit_noise, shape), purpose, rounds, width
            )
        return deviation[..., None] * self.normal(purpose, rounds, width)

    def _theta_in(self, rounds: range) -> Floats:
        """The truth, shaped to broadcast against [round, sensor, trial, d]."""
        self.__follows_drift = True
        return self.__truth.at(rounds)[:, None]

    def _follow_drift(self, rounds: range, measured: Measurements) -> Measurements:
        """A plug-in's own `measure` may know only the θ of round 0, so the drift is added."""
        if not self.setup.settings.drift or self.__follows_drift:
            return measured
        moved = self.__truth.at(rounds)[:, None] - np.array(self.setup.settings.theta)
        return measured._replace(y=measured.y + dot(measured.phi, moved))

    def __draw(
        self, draw: Callable[[StreamKeys, Ints], Floats], purpose: str, rounds: range, width: int
    ) -> Floats:
        keys = self.__streams.keys(purpose)
        starts, components = np.array(rounds, int)[:, None, None] * width, np.arange(width)
        # One trial is laid out as in a sensor process, so that sums are rounded alike.
        if len(self.setup.trials) == 1:
            return draw(keys[..., None], starts[..., None] + components)
        positions = starts + components[:, None, None, None]
        draws = many_normal(keys, positions[..., 0, 0]) if draw is normal else draw(keys, positions)
        if draw is normal and self.setup.trials[0] == 0:  # the real run's trial keeps every bit
            draws[..., :1] = normal(keys[:, :1], positions)
        return batch_first(draws, 1)


def _unit_noise(shape: Plain, keys: StreamKeys, positions: Ints) -> Floats:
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


def misread(
    measured: Measurements, settings: Settings, first_row: int, sensors: Ints | None = None
) -> Measurements:
    """Apply the faults of kind `misread`, under which a sensor measures gain * y + offset.

    Round k begins with row k * rows_per_round. Without `sensors`, the rows are of a single one.
    """
    if not (faults := settings.faults.misreadings):
        return measured
    y = np.array(measured.y, dtype=float)
    rounds = (first_row + np.arange(len(y))) // settings.rows_per_round
    for fault in faults:
        acts = (fault.rounds.start <= rounds) & (rounds < fault.rounds.stop)
        wrong = acts[:, None, None] & measured.present
        if sensors is not None:
            wrong = wrong & (sensors == fault.node)[:, None]
        y = np.where(wrong, fault.gain * y + fault.offset, y)
    return measured._replace(y=y)


def without_sleep(measured: Measurements, setup: Setup, rounds: range) -> Measurements:
    """Leave out what sensors did not measure, in the `rounds` that a fault has them sleep."""
    if not (faults := setup.settings.faults.sleep):
        return measured
    batch = setup.settings.rows_per_round
    k, awake = np.repeat(rounds, batch)[:, None, None], measured.present
    streams = Streams(setup.settings.seed, setup.sensors, setup.trials)
    for fault in faults:
        chosen = np.isin(setup.sensors, fault.nodes or setup.sensors)[:, None]
        asleep = chance(streams.keys(fault.stream), k, fault.probability)
        awake = awake & ~(asleep & chosen & (fault.rounds.start <= k) & (k < fault.rounds.stop))
    phi = batch_first(batch_last(measured.phi, 1) * awake, 1)
    return Measurements(phi, measured.y * awake, awake)
