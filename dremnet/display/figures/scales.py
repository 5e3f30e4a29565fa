"""What a figure's scale covers, so that no runaway and no spike flattens all the rest."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator

from dremnet.display.figures import style
from dremnet.display.figures.drawn_run import DrawnRun, ErrorCurves
from dremnet.display.figures.margins import listed
from dremnet.display.figures.round_axis import RoundAxis
from dremnet.display.figures.style import number
from dremnet.display.figures.thinning import Curve
from dremnet.node.common.arrays import Floats

RUNAWAY = 1000.0  # An error has run away if it is this many times the usual size.
_HEADROOM = 30.0  # The scale reaches this factor above the usual errors, to show a curve leaving.


class ErrorScale(NamedTuple):
    ceiling: float
    runaways: set[str]  # These runs play no part in setting the scale.
    notes: list[str]


def error_scale(runs: Mapping[str, ErrorCurves], axis: RoundAxis) -> ErrorScale:
    """A scale that holds the errors' start and usual level. Runaways count only if all run away."""
    start = _greatest([run.mse[0] for run in runs.values()])
    levels = {label: _level(run, axis) for label, run in runs.items()}
    limit = RUNAWAY * max(start, min(levels.values()))
    runaways = {label for label, run in runs.items() if run.diverged or levels[label] > limit}
    usual = {label: run for label, run in runs.items() if label not in runaways}
    peaks = {label: _greatest(run.mse) for label, run in runs.items()}
    ceiling = style.LARGEST
    if usual and (top := max(start, *(levels[label] for label in usual))):
        floor = style.log_limits(*(run.mse for run in usual.values()))[0]
        reach = top * max(RUNAWAY, top / floor)  # a higher spike would take most of the axis
        kept = [top, *(peaks[label] for label in usual if peaks[label] <= reach)]
        ceiling = min(ceiling, _HEADROOM * max(kept))
    beyond = [
        f"{label} {'overflows' if np.isinf(peak) else f'reaches {number(peak, 2)}'}"
        for label, peak in peaks.items()
        if peak >= ceiling
    ]
    return ErrorScale(ceiling, runaways, listed("Off the scale", beyond))


def _level(run: ErrorCurves, axis: RoundAxis) -> float:
    """Where the MSE ends, or where it is for half of the page if that is higher."""
    if not np.isfinite(run.last_mse):
        return np.inf
    return max(run.last_mse, float(np.median(np.nan_to_num(run.mse[axis.starts(run.rounds)]))))


def _greatest(values: Floats | Sequence[float]) -> float:
    return float(np.fmax.reduce(values, initial=0))


def growth_unit(record: DrawnRun, parameter: int, axis: RoundAxis) -> float | None:
    """A parameter's usual size, if its estimates outgrow that by far."""
    rounds, values = record.estimates
    sizes = np.abs(values[..., parameter]).max(axis=1)
    if record.scenario.theta:
        unit, factor = max(np.abs(record.truths.values).max(), sizes[0]), RUNAWAY
    else:  # the first estimates are a poor guide
        unit, factor = 0, RUNAWAY**2
    unit = unit or next(iter(sizes[sizes > 0]), 1)
    late = sizes[rounds >= axis.early]
    return None if (late <= (_HEADROOM if record.diverged else factor) * unit).all() else unit


def use_signed_log_scale(axes: Axes, values: Floats, unit: float) -> None:
    """Use a log scale on both sides of 0, as a linear one flattens most of an exponential."""
    first = int(np.ceil(np.log10(unit)))
    top = max(_greatest(np.abs(style.drawable(values)).ravel()), 10.0 ** (first + 1))
    decades = np.log10(top) - first
    axes.set_yscale("symlog", linthresh=10.0**first, linscale=max(0.5, decades / 10))
    axes.set_ylim(-top, top)
    step = int(np.ceil(decades / 3))
    ticks = {0.0: "0"}
    for power in range(first + (step > 1) * step, int(np.log10(top)) + 1, step):
        ticks |= {10.0**power: style.power(power), -(10.0**power): f"−{style.power(power)}"}
    axes.yaxis.set_major_locator(FixedLocator(list(ticks)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(lambda value, _: ticks.get(value, ""))


def crop_early_spikes(axes: Axes, curve: Curve, truth: list[float], axis: RoundAxis) -> bool:
    """Crop early spikes that would take most of the axis, and return whether any were cropped."""
    rounds, values = curve
    shown = np.concatenate([values[0], values[rounds >= axis.early].ravel(), truth])
    low, high = shown.min(), shown.max()
    if not 0 < 2 * (high - low) < np.ptp(values):
        return False
    margin = 0.2 * (high - low)
    axes.set_ylim(low - margin, high + margin)
    return True
