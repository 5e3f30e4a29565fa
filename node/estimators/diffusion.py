"""Estimators that send their estimate, and adapt it before or after combining."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.combining import median, trimmed_mean
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.settings import EstimatorSettings, Order
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.settings import Settings


@dataclass(frozen=True)
class DiffusionSettings(EstimatorSettings):
    order: Order = "cta"
    combine: Literal["mean", "trimmed", "median"] = "mean"
    trim: int = 1

    @property
    def takes_push_weights(self) -> bool:
        return False

    def uses(self, key: str) -> bool:
        return super().uses(key) and (key != "trim" or self.combine == "trimmed")

    def advice(self, key: str) -> str | None:
        return "It needs estimator.combine=trimmed." if key == "trim" else super().advice(key)

    def merge(self, inbox: Inbox[Any]) -> Floats:
        """The neighbourhood's estimates as one."""
        if self.combine == "trimmed":
            return inbox.reduce(partial(trimmed_mean, trim=self.trim))
        # θ̄_i = Σ_j a_ij θ_j
        return inbox.reduce(median) if self.combine == "median" else inbox.mean()[0]


class Estimate(NamedTuple):
    theta: Floats


class Diffusion(Algorithm[Estimate, Estimate]):
    settings: DiffusionSettings
    reduces_inbox = True

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self.averages = self.settings.combine == "mean"

    def adapt(self, theta: Floats, step: Step) -> Floats:
        raise NotImplementedError

    def start(self, theta: Floats) -> Estimate:
        return Estimate(theta)

    def send(self, state: Estimate, step: Step) -> tuple[Estimate, Estimate]:
        if self.settings.order == "atc":
            return state, Estimate(self.adapt(state.theta, step))
        return state, state

    def update(self, state: Estimate, step: Step, inbox: Inbox[Estimate]) -> Estimate:
        theta = self.settings.merge(inbox)
        return Estimate(theta if self.settings.order == "atc" else self.adapt(theta, step))

    def estimate(self, state: Estimate) -> Floats:
        return state.theta
