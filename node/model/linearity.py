"""Tells whether a source measures y = Hθ + w, on which all of dremnet's theory rests."""

from dataclasses import replace

import numpy as np

from dremnet.node.common.arrays import Mask, dot
from dremnet.node.model import SOURCES, Measurements, Setup, make_source
from dremnet.node.model.draws import Draws
from dremnet.node.model.instrument import Instrument
from dremnet.node.model.source import has_own_observe

NOT_LINEAR = "the source is not linear: its y is not Hθ plus the scenario's noise, with H free of θ"
_TRIED_ROUNDS = 64


def without_misreadings(setup: Setup) -> Setup:
    faults = replace(setup.settings.faults, misreadings=())
    return replace(setup, settings=replace(setup.settings, faults=faults))


@np.errstate(all="ignore")
def is_linear(setup: Setup) -> bool:
    """Whether y = Hθ + w holds in the first rounds, and H stays the same if θ and noise change."""
    setup, source = without_misreadings(setup), setup.settings.source
    if not has_own_observe(SOURCES[source.kind]):
        return True
    theta = (1.5 * np.array(setup.settings.theta) + 0.37).tolist()
    moved = replace(setup, settings=replace(setup.settings, theta=theta))
    moved = moved.with_source(noise_variance=(4 * np.array(source.noise_variance)).tolist())
    rounds = range(min(_TRIED_ROUNDS, setup.settings.rounds or _TRIED_ROUNDS) + 1)
    instrument = make_source(setup)
    measured, other = instrument.measure(rounds), make_source(moved).measure(rounds)
    is_free = np.array_equal(measured.phi, other.phi)  # rows that are absent are 0
    return is_free and bool(is_linear_in(instrument, rounds, measured).all())


def is_linear_in(instrument: Instrument, rounds: range, measured: Measurements) -> Mask:
    """Whether y = Hθ + w holds for each row that `instrument` has `measured` in these `rounds`."""
    if not has_own_observe(type(instrument.source)):
        return np.ones(len(measured.y), dtype=bool)
    regressors, y, present = measured.by_round(len(rounds))
    theta = instrument.truth.at(rounds)[..., None, :]
    noise = Draws(instrument.setup).noise(rounds, y.shape[-1])
    rounding = 1e-9 * (dot(np.abs(regressors), np.abs(theta)) + np.abs(noise))
    holds = (np.abs(y - dot(regressors, theta) - noise) <= rounding) | ~present
    return np.ravel(holds.all(axis=(1, 2)))
