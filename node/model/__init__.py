"""Sources of measurements."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dremnet.node.common.plugins import find_kind
from dremnet.node.model import synthetic as synthetic
from dremnet.node.model.base import SOURCES, Measurements, Setup, Source, misread

__all__ = ["SOURCES", "Measurements", "Setup", "Source", "make_source"]


def make_source(setup: Setup) -> Source:
    """The scenario's synthetic source. Users' own measurements come from `node.data`."""
    settings = setup.settings
    source = find_kind(SOURCES, "source", settings.source["kind"])(setup)
    if type(source).measure is not Source.measure:
        source.measure = partial(_checked, source, source.measure)  # type: ignore[method-assign]
    if settings.drift or settings.faults.misreadings:
        # Set on the object, so that it comes after a `measure` that a plug-in has replaced.
        source.measure = partial(_disturbed, source, source.measure)  # type: ignore[method-assign]
    return source


def _checked(
    source: Source, measure: Callable[[range], Measurements], rounds: range
) -> Measurements:
    """A plug-in's own `measure`. With an axis left out, the next would be taken for the trials."""
    measured = measure(rounds)
    batch = len(rounds), len(source.sensors), len(source.setup.trials)
    for name, full in ("phi", (*batch, source.dimension)), ("y", batch), ("present", batch):
        given = np.shape(getattr(measured, name))
        fits = all(n in (1, m) for n, m in zip(given[:3], batch, strict=False))
        if not (fits and len(given) == len(full) and given[3:] == full[3:]):
            raise ValueError(
                f"measure(rounds) gave {name} the shape {given}, where "
                f"[round, sensor, trial{', d' * (name == 'phi')}] is {full}."
            )
    return measured


def _disturbed(
    source: Source, measure: Callable[[range], Measurements], rounds: range
) -> Measurements:
    settings = source.setup.settings
    measured = source._follow_drift(rounds, measure(rounds))
    return misread(measured, settings, rounds.start * settings.rows_per_round, source.sensors)
