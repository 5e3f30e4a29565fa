"""What a diagnosis says."""

import math
import shlex
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

import numpy as np

from dremnet.coordinator.record.observer import name_sensors
from dremnet.node.common.arrays import Floats, Ints

FORMAT = 1
LOOK_FURTHER = "`dremnet check --thorough` looks further."
_ARRAYS = ("rounds", "predicted")
_TOPICS = ("weights", "connectivity", "excitation", "step", "bias", "noise", "rate")
Changes = dict[str, Any]  # by dotted key, as for `load_scenario`


class Finding(NamedTuple):
    topic: str  # weights, connectivity, excitation, step, bias, noise or rate
    severity: Literal["ok", "warning", "error"]
    message: str
    remedy: str | None  # None if all is well
    serious: bool  # `run` prints it

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}" if self.remedy else self.message


class Remedy(NamedTuple):
    """A change that was simulated, with the MSE that it had in the last round simulated."""

    topic: str
    changes: Changes
    mse: float
    round: int

    def __str__(self) -> str:
        flags = (f"--set {shlex.quote(f'{k}={_as_toml(v)}')}" for k, v in self.changes.items())
        return f"Use {' '.join(flags)}, which reached {self.mse:.2g} by round {self.round:,}."


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={_as_toml(each)}" for key, each in value.items()) + "}"
    return str(value).removesuffix(".0")


@dataclass(eq=False)
class Diagnosis:
    """The findings, and the figures behind them. None stands for unknown, or for no such thing."""

    name: str
    findings: list[Finding] = field(default_factory=list)
    doubly_stochastic: bool | None = None
    least_weight: float | None = None
    connected: bool | None = None  # jointly and strongly
    h: int | None = None  # any h rounds running are connected
    cut_off: list[int] = field(default_factory=list)
    cooperative_pe: bool | None = None
    T: int | None = None  # any T rounds running have Σδ² ≥ ω
    omega: float | None = None
    log10_omega: float | None = None  # as ω can be beyond a float
    excited_alone: list[int] | None = None
    rank: int | None = None  # of all sensors' regressors together
    rho: float | None = None  # the initial error shrinks as k^-ρ, if α = c/k
    decay_exponent: float | None = None  # the MSE falls as k^-decay_exponent in the long run
    predicted_mse: float | None = None  # at the last round
    suggested_step: dict[str, float] | None = None
    suggested_mse: float | None = None
    rounds_examined: dict[str, int] = field(default_factory=dict)
    rounds: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    predicted: Floats = field(default_factory=lambda: np.zeros(0))  # the MSE at each of `rounds`
    trials: int | None = None  # of the simulation
    extrapolated: bool = False  # the prediction goes beyond the rounds that were simulated
    remedies: list[Remedy] = field(default_factory=list)  # all that did better, the best first

    @property
    def ok(self) -> bool:
        """Nothing was found that keeps the estimator from converging."""
        return all(finding.severity != "error" for finding in self.findings)

    def note(self, topic: str, message: str) -> None:
        self.findings.append(Finding(topic, "ok", message, None, False))

    def warn(
        self, topic: str, message: str, remedy: str | None = None, serious: bool = False
    ) -> None:
        self.findings.append(Finding(topic, "warning", message, remedy, serious))

    def fail(self, topic: str, message: str, remedy: str | None = None) -> None:
        self.findings.append(Finding(topic, "error", message, remedy, True))

    def overrule(self, topic: str, reason: str) -> None:
        """Turn theory's errors into warnings, as the simulation does not bear them out."""
        self.findings = [
            f._replace(severity="warning", message=f"{f.message} {reason}")
            if (f.topic, f.severity) == (topic, "error")
            else f
            for f in self.findings
        ]

    def conclude(self, no_remedy: str) -> None:
        """Put the findings in order, and say something in place of each remedy that is missing."""
        self.findings = [
            f if f.remedy or f.severity == "ok" else f._replace(remedy=no_remedy)
            for f in sorted(self.findings, key=lambda f: _TOPICS.index(f.topic))
        ]

    def as_dict(self) -> dict[str, Any]:
        """What `dremnet check --json` prints."""
        figures = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _ARRAYS}
        for name, value in figures.items():
            if isinstance(value, float) and not math.isfinite(value):
                figures[name] = None
        for name in ("findings", "remedies"):
            figures[name] = [each._asdict() for each in getattr(self, name)]
        return {"format": FORMAT, "ok": self.ok} | figures

    def __repr__(self) -> str:
        lines = [f"{f.severity}: {f.topic}: {f}" for f in self.findings]
        return "\n".join([f"Diagnosis of {self.name!r}", *lines])


def named(sensors: Ints) -> str:
    """Such as "sensors 1-5, 9", for sensors that count from 0."""
    return name_sensors((sensors + 1).tolist())
