"""What a diagnosis says."""

import shlex
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

import numpy as np

from dremnet.display.scene.labels import rough
from dremnet.frames import json_safe
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.output import name_sensors

FORMAT = 1
LOOK_FURTHER = "`dremnet check --thorough` looks further."
NOT_TRIED = "No remedy was tried."
_ARRAYS = ("rounds", "predicted")
Changes = dict[str, Any]  # by dotted key, as for `load_scenario`


class Finding(NamedTuple):
    """What `check` found on one topic.

    Attributes:
        topic: One of weights, connectivity, excitation, step, bias, noise and rate.
        severity: "ok", "warning" or "error".
        message: What was found.
        remedy: What to change, with the error that it reached. It is None if all is well.
        serious: Whether it puts the result in doubt.

    Example:
        for finding in dremnet.check("example1").findings:
            print(finding.severity, finding.message)
    """

    topic: str
    severity: Literal["ok", "warning", "error"]
    message: str
    remedy: str | None
    serious: bool

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}" if self.remedy else self.message


# These three functions leave the topic empty, and `Examination.add` fills it in.
def ok(message: str) -> Finding:
    return Finding("", "ok", message, None, False)


def warning(message: str, remedy: str | None = None, serious: bool = False) -> Finding:
    return Finding("", "warning", message, remedy, serious)


def error(message: str) -> Finding:
    return Finding("", "error", message, None, True)


class Remedy(NamedTuple):
    """A change that was simulated, with the MSE that it had in the last round simulated."""

    topic: str
    changes: Changes
    mse: float
    round: int

    def __str__(self) -> str:
        flags = (f"--set {shlex.quote(f'{k}={_as_toml(v)}')}" for k, v in self.changes.items())
        reached = f"reached {rough(self.mse)} by round {self.round:,}"
        return f"Use {' '.join(flags)}, which {reached}."


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={_as_toml(each)}" for key, each in value.items()) + "}"
    return str(value).removesuffix(".0")


@dataclass(eq=False)
class Diagnosis:
    """The findings of `check`, and the figures behind them. None stands for unknown.

    Attributes:
        name: The scenario's name.
        findings: One `Finding` or more for each topic.
        doubly_stochastic: Whether each row and each column of the weights sums to 1.
        least_weight: The smallest weight of a link, or of a sensor for itself.
        connected, h: Whether any h rounds running let every sensor reach every other.
        cut_off: The sensors that are not so connected.
        cooperative_pe, T, omega: Whether Σδ² over all sensors reaches ω in any T rounds running.
        log10_omega: The logarithm of ω, which itself can be beyond a float.
        excited_alone: The sensors that could learn θ by themselves.
        rank: That of all sensors' regressors together.
        rho: With α = c/k, the initial error shrinks as k^-ρ.
        decay_exponent: In the long run the MSE falls as k^-decay_exponent.
        predicted_mse: The MSE at the last round.
        suggested_step, suggested_mse: A step size that did better, and its MSE at the last round.
        rounds_examined: How many rounds of the network, regressors and simulation were looked at.
        rounds, predicted: The predicted MSE at each of some rounds.
        trials: How many were simulated.
        extrapolated: Whether the prediction goes beyond the rounds that were simulated.
        remedies: Each change that did better, best first: its topic, changes, mse and round.
        heavy_tails: Whether a few trials make up so much of the MSE that none is predicted.

    Example:
        diagnosis = dremnet.check("example1")
        print(diagnosis.ok, diagnosis.predicted_mse)
    """

    name: str
    findings: list[Finding] = field(default_factory=list)
    doubly_stochastic: bool | None = None
    least_weight: float | None = None
    connected: bool | None = None
    h: int | None = None
    cut_off: list[int] = field(default_factory=list)
    cooperative_pe: bool | None = None
    T: int | None = None
    omega: float | None = None
    log10_omega: float | None = None
    excited_alone: list[int] | None = None
    rank: int | None = None
    rho: float | None = None
    decay_exponent: float | None = None
    predicted_mse: float | None = None
    suggested_step: dict[str, float] | None = None
    suggested_mse: float | None = None
    rounds_examined: dict[str, int] = field(default_factory=dict)
    rounds: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    predicted: Floats = field(default_factory=lambda: np.zeros(0))
    trials: int | None = None
    extrapolated: bool = False
    remedies: list[Remedy] = field(default_factory=list)
    heavy_tails: bool = False

    @property
    def ok(self) -> bool:
        """Nothing was found that keeps the estimator from converging."""
        return all(finding.severity != "error" for finding in self.findings)

    def as_dict(self) -> dict[str, Any]:
        """What `dremnet check --json` prints.

        Example:
            print(dremnet.check(dremnet.load_scenario("example1", rounds=50)).as_dict()["findings"])
        """
        figures = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _ARRAYS}
        return {"format": FORMAT, "ok": self.ok} | json_safe(figures)

    def __repr__(self) -> str:
        lines = [f"{f.severity}: {f.topic}: {f}" for f in self.findings]
        return "\n".join([f"Diagnosis of {self.name!r}", *lines])


def named(sensors: Ints) -> str:
    """Name the sensors with these indices from 0 by their ids, as in "sensors 1-5, 9"."""
    return name_sensors((sensors + 1).tolist())
