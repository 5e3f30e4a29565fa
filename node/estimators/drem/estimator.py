"""The paper's estimator: Algorithm 1 (combine, then adapt) and Algorithm 2 (adapt first)."""

from typing import Any, NamedTuple

from dremnet.node.common.arrays import Floats, per_sensor
from dremnet.node.estimators.diffusion import Diffusion
from dremnet.node.estimators.drem.extensions import make_extension
from dremnet.node.estimators.drem.mixing import excitation
from dremnet.node.estimators.step import Step
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings


class Pull(NamedTuple):
    gain: Floats  # α δ² / (μ + δ²)
    target: Floats  # ȳ/δ


class Drem(Diffusion, kind="drem"):
    """θ ← θ + α δ (ȳ - δθ) / (μ + δ²), each component on its own.

    Converges in mean square if the weights are doubly stochastic, the graphs are jointly strongly
    connected, some sensor has δ ≠ 0 every so often, Σα = ∞ and Σα² < ∞.
    """

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._extension = make_extension(self.settings, self.dimension)

    def first_memory(self) -> Any:
        return self._extension.first_memory()

    def prepare(self, memory: Any, rounds: range, measured: Measurements) -> tuple[Any, Pull]:
        rows = measured.by_round(len(rounds))
        memory, mixed = self._extension.mix(memory, rows)
        alpha, mu = self.settings.step.by_sensor(rounds), per_sensor(self.settings.mu)
        gain = alpha * excitation(mixed.log_size, mu) * rows.present.any(axis=-1)
        return memory, Pull(gain[..., None], mixed.solution)

    def adapt(self, theta: Floats, step: Step) -> Floats:
        gain, target = step.inputs
        # θ ← θ + α δ²/(μ + δ²) · (ȳ/δ - θ), in which nothing can overflow
        return theta + gain * (target - theta)
