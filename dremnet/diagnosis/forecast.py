"""A model of the network mean's error, for estimators with a step size.

If the sensors agree faster than they adapt, their mean error ν obeys
    ν(k) = (1 - α(k) e) ν(k-1) + α(k) u(k),
where e is the mean of δ²/(μ + δ²) over sensors and rounds, and u is noise. With α = c/k, the
initial error shrinks as k^-ρ for ρ = c e, and the MSE as k^-min(1, 2ρ).
"""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.estimators.settings import StepSize
from dremnet.topologies import Graph

_EXACT_ROUNDS = 100
_STRETCHES = 200  # of later rounds, in each of which α counts as constant
_GAINS = 60
Step = dict[str, float]


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The error without noise, round by round, which shows what slow mixing costs."""

    graphs: list[Graph]  # they repeat if there are fewer than rounds
    gains: Floats  # δ²/(μ + δ²) as [round, sensor]
    initial: Floats  # each sensor's error, as [sensor, d]
    adapts_first: bool

    def squared_errors(self, step: Step) -> Floats:
        """Of the network mean, from round 0 on."""
        kept = 1 - StepSize(**step).at(range(1, len(self.gains) + 1))[:, None] * self.gains
        errors, sums = self.initial, [self.initial.sum(axis=0)]
        for graph, keep in zip(cycle(self.graphs), kept[..., None]):
            sent = keep * errors if self.adapts_first else errors
            errors = np.add.reduceat(
                graph.weights[:, None] * sent[graph.senders], graph.starts[:-1]
            )
            errors = errors if self.adapts_first else keep * errors
            sums.append(errors.sum(axis=0))
        return np.square(np.array(sums) / len(errors)).sum(axis=1)


@dataclass(frozen=True)
class Model:
    excitation: float  # e
    noise: float  # the long-run variance of u, summed over the parameters
    initial: float  # the squared norm of ν(0)
    first_round: int  # nothing adapts before it
    last_round: int
    diffusion: Diffusion | None = None

    @property
    def rounds(self) -> Ints:
        return sample_rounds(self.last_round)

    def run(self, step: dict[str, Any]) -> tuple[Floats, Floats]:
        """The share of the initial error that is left, and the MSE, at each of `rounds`.

        A gain and an offset may be arrays, which gives a column for each.
        """
        edges = np.maximum(self.rounds, self.first_round - 1)[:, None]
        lengths, middles = np.diff(edges, axis=0), (edges[:-1] + 1 + edges[1:]) / 2
        alpha = step["gain"] / (middles + step["offset"]) ** step["power"]
        alpha = np.minimum(alpha, step.get("max", np.inf))
        pull = alpha * self.excitation
        log_keep = np.log1p(np.maximum(pull * (pull - 2), -1 + 1e-15))  # log (1 - αe)²
        keep = np.exp(lengths * log_keep)
        repeats = np.where(
            log_keep != 0, np.expm1(lengths * log_keep) / np.expm1(log_keep), lengths
        )
        left, variance = np.ones((2, len(edges), alpha.shape[1]))
        left[1:], variance[0] = np.exp(np.cumsum(lengths * log_keep, axis=0)), 0
        for t, added in enumerate(self.noise * alpha**2 * repeats):
            variance[t + 1] = keep[t] * variance[t] + added
        return left, self.initial * left + variance

    def predict(self, step: Step) -> tuple[Floats, Floats]:
        """The same for one step size, and for the real graphs where those are known."""
        left, mse = (curve[:, 0] for curve in self.run(step))
        if self.diffusion is None or not self.initial:
            return left, mse
        exact = self.diffusion.squared_errors(step)[self.rounds]
        return exact / self.initial, np.maximum(mse - self.initial * left, 0) + exact

    def best_step(self) -> tuple[Step, float, float]:
        """The best α = c/(k + c), which never exceeds 1, with its final share and MSE.

        Only those with 2ρ ≥ 1.5 count, which go on at the full rate in a longer run.
        """
        gains = np.geomspace(0.75, 6 if self.noise else 3, _GAINS) / self.excitation
        gain = gains[self.run({"gain": gains, "offset": gains, "power": 1})[1][-1].argmin()]
        # A network that mixes slowly wastes part of each step, and needs larger ones.
        options = []
        for factor in (1, 2, 4) if self.diffusion else (1,):
            c = float(f"{gain * factor:.2g}")
            step = {"gain": c, "offset": c, "power": 1.0}
            left, mse = self.predict(step)
            options.append((step, float(left[-1]), float(mse[-1])))
        return min(options, key=lambda option: option[2])


def sample_rounds(last: int) -> Ints:
    """The first rounds one by one, and later ones ever further apart."""
    exact = np.arange(min(last, _EXACT_ROUNDS) + 1)
    later = np.geomspace(exact[-1], last, _STRETCHES).round()
    return np.unique(np.append(exact, later).astype(np.int64))


def long_run_variance(noise: Floats, memory: int) -> float:
    """Of the mean over independent sensors of `noise` [round, sensor, d].

    Rounds more than `memory` apart must be uncorrelated.
    """
    products = [
        float(np.vdot(noise[lag:], noise[: len(noise) - lag])) for lag in range(len(noise))[:memory]
    ]
    total = max(2 * sum(products) - products[0], products[0] / (2 * memory))
    return total / len(noise) / noise.shape[1] ** 2
