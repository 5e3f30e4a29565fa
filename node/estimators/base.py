"""The shape of every estimator, written once for a single sensor and for the simulator.

A round is `send`, `combine`, `update`. These are pure functions of a state array, so a round can
be repeated, and any leading axes are a batch of sensors and trials. Whatever depends on the
measurements alone belongs in `prepare`, which sees many rounds at once and may keep a memory.
"""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.plugins import is_built_in
from dremnet.node.sources import Measurements

ESTIMATORS: dict[str, type["Estimator"]] = {}


class Estimator:
    """A diffusion estimator. A subclass names its `kind` and gives `adapt`."""

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind in ESTIMATORS and is_built_in(ESTIMATORS[kind]):
            raise ValueError(f"the estimator kind '{kind}' is built in. Choose another name.")
        if kind:
            ESTIMATORS[kind] = cls

    def __init__(self, settings: dict[str, Any], dimension: int) -> None:
        self.settings = settings
        self.options: dict[str, Any] = settings.get("options", {})
        self.dimension = dimension
        self.floats_per_message = dimension
        self.adapts_first: bool = settings["order"] == "atc"

    def adapt(self, theta: Floats, phi: Floats, y: Floats, alpha: Floats) -> Floats:
        """The estimate after one measurement. `y` and `alpha` have a last axis of length 1."""
        raise NotImplementedError("an estimator defines adapt(self, theta, phi, y, alpha)")

    def start(self, estimate: Floats) -> Floats:
        """The state of a sensor that knows nothing but an estimate."""
        return estimate

    def estimate(self, state: Floats) -> Floats:
        return state

    def prepare(self, rounds: range, measured: Measurements) -> Floats:
        """Each round's local terms, shaped [round, sensor, trial, ...]."""
        phi = np.broadcast_to(measured.phi, (*measured.y.shape, self.dimension))
        scalars = np.broadcast_arrays(measured.y, self.step_sizes(rounds), measured.present)
        return np.concatenate([phi, np.stack(scalars, axis=-1)], axis=-1)

    def advance(self, state: Floats, terms: Floats) -> Floats:
        """The adaptation step, from one round's terms."""
        phi, y, alpha = terms[..., :-3], terms[..., -3:-2], terms[..., -2:-1]
        return np.where(terms[..., -1:] > 0, self.adapt(state, phi, y, alpha), state)

    def send(self, state: Floats, terms: Floats) -> Floats:
        return self.advance(state, terms) if self.adapts_first else state

    def combine(self, weights: Floats, messages: Floats) -> Floats:
        """Merge the neighbourhood's messages. The first axis is the sender, in order of id.

        The sensor's own message is among them. One that did not come has weight 0.
        """
        # θ̄_i = Σ_j a_ij θ_j
        return np.add.reduce(weights * messages)

    def update(self, state: Floats, combined: Floats, terms: Floats) -> Floats:
        return combined if self.adapts_first else self.advance(combined, terms)

    def facts(self, state: Floats) -> dict[str, list[float]]:
        """What a single sensor says about its estimate when the run is over."""
        return {}

    def step_sizes(self, rounds: range) -> Floats:
        """α(k), shaped to broadcast against [round, sensor, trial]."""
        return step_sizes(self.settings["step"], rounds)[:, None, None]


def step_sizes(step: dict[str, float], rounds: range) -> Floats:
    # α(k) = gain / (k + offset)^power. Measurement 0 only fills the window; its α is never used.
    k = np.maximum(np.arange(rounds.start, rounds.stop, dtype=float), 1)
    return np.minimum(step["gain"] / (k + step["offset"]) ** step["power"], step.get("max", np.inf))
