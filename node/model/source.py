"""The base of all synthetic sources, which say what each sensor observes of the truth."""

import re
from copy import deepcopy
from typing import Any

from dremnet.node.common.arrays import Floats, dot, fits, real
from dremnet.node.common.plugins import refuse_overrides, register_kind
from dremnet.node.common.random_streams import normal, uniform
from dremnet.node.model.draws import Draws
from dremnet.node.model.observation import Observation
from dremnet.node.model.setup import Setup

SOURCES: dict[str, type["Source"]] = {}
# dremnet draws under these names, so a source that picks one is given a different stream.
_OWN_PURPOSES = re.compile(r"(regressor_)?noise|drift|motion|(fault|lie|step|uniform|source's) .*")


class Source:
    """Synthetic measurements. A subclass names its `kind`, and gives `regressors` or `observe`.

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

    live = False  # True if it reads a real device, which cannot be read ahead or read again

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind == "files":
            raise ValueError("the source kind 'files' is built in. Choose another name.")
        register_kind(SOURCES, "source", kind, cls)

    def __init__(self, setup: Setup) -> None:
        if type(self).observe is Source.observe:
            refuse_overrides(type(self), ["measure"], "Define observe(self, theta, rounds).")
        self.setup = setup
        self.sensors = setup.sensors
        self.dimension: int = setup.settings.dimension
        self.options: dict[str, Any] = deepcopy(setup.settings.source.options)
        self._draws = Draws(setup)
        self._given = setup.settings.source

    def regressors(self, rounds: range) -> Floats:
        """φ for each round and each of `self.sensors`: [round, sensor, d], or with a trial axis.

        Args:
            rounds: A range of round numbers. Its length varies with the size of the run, so φ of
                a round must not depend on where the range begins.
        """
        raise NotImplementedError(
            "a source defines regressors(self, rounds) or observe(self, theta, rounds)"
        )

    def observe(self, theta: Floats, rounds: range) -> Observation:
        """What the sensors measure. Define it in place of `regressors` if y is not θ'φ + w.

        A measurement may then have several rows, be absent at times, or not be linear in θ.
        dremnet adds nothing to what this returns, so add `self.noise` yourself.

        Args:
            theta: The truth, [round, sensor, trial, d].
            rounds: As for `regressors`.

        Example:
            class Saturating(dremnet.Source, kind="saturating"):
                def observe(self, theta, rounds):
                    H = self.normal("H", rounds, self.dimension)[..., None, :]
                    y = np.sum(H * theta[..., None, :], axis=-1) + self.noise(rounds, 1)
                    return dremnet.Observation(H, np.clip(y, -6, 6))
        """
        phi = real(self.regressors(rounds), "regressors(rounds) gave")
        given, d = phi.shape, self.dimension
        expected = (len(rounds), len(self.sensors), len(self.setup.trials), d)
        if phi.ndim == 3:
            phi = phi[:, :, None]
        if not fits(phi.shape, expected) or given[-1] != d:
            raise ValueError(
                f"regressors(rounds) gave the shape {given}, where [round, sensor, d] is "
                f"{(*expected[:2], d)} and [round, sensor, trial, d] is {expected}. "
                "Give one for each of `rounds` and `self.sensors`. The draws of self.normal have "
                "all four axes, so a factor for each sensor needs the shape [sensor, 1, 1]."
            )
        # y = θ'φ + w
        y = dot(phi, theta)[..., None] + self._draws.noise(rounds, 1)
        return Observation(self._draws.blurred(phi[..., None, :], rounds), y)

    def noise(self, rounds: range, rows: int) -> Floats:
        """The scenario's measurement noise, shaped [round, sensor, trial, row].

        Args:
            rounds: The rounds to draw it for.
            rows: How many rows a measurement has. Each has noise of its own.

        Example:
            class EachEntry(dremnet.Source, kind="each-entry"):
                def observe(self, theta, rounds):
                    H = np.eye(self.dimension)[None, None, None]
                    return dremnet.Observation(H, theta + self.noise(rounds, self.dimension))
        """
        return self._draws.noise(rounds, rows)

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
        if _OWN_PURPOSES.fullmatch(purpose) and not self._given.shares_streams:
            purpose = f"source's {purpose}"
        return self._draws.draw(normal, purpose, rounds, width)

    def uniform(self, purpose: str, rounds: range, width: int) -> Floats:
        """Seeded draws between 0 and 1, shaped [round, sensor, trial, width].

        Args:
            purpose, rounds, width: As for `normal`.

        Example:
            class Binary(dremnet.Source, kind="binary"):
                def regressors(self, rounds):
                    return np.sign(self.uniform("bits", rounds, self.dimension) - 0.5)
        """
        return self._draws.draw(uniform, f"uniform {purpose}", rounds, width)


def has_own_observe(kind: type[Source]) -> bool:
    """Whether the source's y comes from a user's `observe`, and so need not be Hθ + w."""
    return not kind.observe.__module__.startswith("dremnet.")
