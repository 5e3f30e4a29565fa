"""Estimators that send their estimate, and adapt it before or after combining."""

from dataclasses import dataclass
from typing import NamedTuple

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.settings import EstimatorSettings, Order
from dremnet.node.estimators.step import Step


@dataclass(frozen=True)
class DiffusionSettings(EstimatorSettings):
    order: Order = "cta"


class Estimate(NamedTuple):
    theta: Floats


class Diffusion(Algorithm[Estimate, Estimate]):
    settings: DiffusionSettings
    reduces_inbox = True

    def adapt(self, theta: Floats, step: Step) -> Floats:
        raise NotImplementedError

    def start(self, theta: Floats) -> Estimate:
        return Estimate(theta)

    def send(self, state: Estimate, step: Step) -> tuple[Estimate, Estimate]:
        if self.settings.order == "atc":
            return state, Estimate(self.adapt(state.theta, step))
        return state, state

    def update(self, state: Estimate, step: Step, inbox: Inbox[Estimate]) -> Estimate:
        # θ̄_i = Σ_j a_ij θ_j
        combined = inbox.mean()
        if self.settings.order == "atc":
            return combined
        return Estimate(self.adapt(combined.theta, step))

    def estimate(self, state: Estimate) -> Floats:
        return state.theta
