"""The figures' axes: that of the rounds, with its shaded faults, and logarithmic ones."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.ticker import EngFormatter, FixedLocator, LogLocator, MaxNLocator, NullLocator

from dremnet.display.figures.drawn_run import Curve, extremes
from dremnet.display.figures.style import RED, once, power
from dremnet.node.common.arrays import Floats, Ints

LARGEST = 1e100  # matplotlib's own arithmetic overflows well before a float does
RUNAWAY = 1000.0  # An error has run away if it is this many times the usual size.
HEADROOM = 30.0  # A scale reaches this factor above the usual errors, to show a curve leaving.
BAND_REACH = 10  # A band's lower edge is as good as 0 if it is this factor under its curve.
_BUCKETS = 900
_LEAST_ROUNDS_FOR_LOG = 1000
_LINEAR_PART = 0.3  # in decades: the room between round 0 and the first recorded round


class RoundAxis:
    """The axis of rounds. It thins curves to what the page can show."""

    def __init__(
        self,
        last: int,
        every: int,
        spans: Sequence[tuple[int, int]],
        logarithmic: bool | None,
        thins: bool = True,
    ) -> None:
        """If `logarithmic` is None, only a long run with no fault to shade gets a log axis."""
        self.last, self._spans = max(last, 1), spans
        self._first = min(every, self.last)
        if logarithmic is None:
            logarithmic = last >= _LEAST_ROUNDS_FOR_LOG * every and not spans
        self._logarithmic, self._thins = logarithmic, thins

    def dress(self, axes: Axes, *, labelled: bool = True, shaded: bool = True) -> None:
        """Set up the axis and shade the faults."""
        if self._logarithmic:
            axes.set_xscale("symlog", linthresh=self._first, linscale=_LINEAR_PART)
            powers = [10**p for p in range(10) if self._first <= 10**p <= self.last]
            axes.xaxis.set_major_locator(FixedLocator([0, *(powers or [self.last])]))
            axes.xaxis.set_minor_locator(NullLocator())
        else:
            ticks = 7 if axes.bbox.width > 4 * axes.figure.dpi else 5
            axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True))
        is_long = self.last >= 5000  # Labels then read 20k, as 20,000 would touch its neighbours.
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if is_long else "{x:,.0f}")
        axes.set_xlim(0, self.last)
        if labelled:
            axes.set_xlabel("round")
        if shaded and self._spans:
            boxes = [[(a - 1, 0), (a - 1, 1), (b, 1), (b, 0)] for a, b in self._spans]
            # The edge keeps an outage of one round in a hundred thousand visible.
            shade = PolyCollection(boxes, color=RED, alpha=0.11, linewidth=0.5, zorder=0)
            shade.set(transform=axes.get_xaxis_transform(), label=once(axes, "fault"))
            axes.add_collection(shade, autolim=False)

    def starts(self, rounds: Ints, buckets: int = _BUCKETS) -> Ints:
        """Indices that cut the rounds into buckets about equally wide on the page."""
        if len(rounds) <= buckets:
            return np.arange(len(rounds))
        space = np.geomspace if self._logarithmic else np.linspace
        return np.unique([0, *np.searchsorted(rounds, space(rounds[1], rounds[-1], buckets))])

    def thin(self, rounds: Ints, values: Floats) -> Curve:
        """Thin a dense curve to each bucket's least and greatest value, so no spike is lost."""
        curve = Curve(rounds, _within_reach(values))
        is_dense = self._thins and len(rounds) > 2 * _BUCKETS
        return extremes(curve, self.starts(rounds)) if is_dense else curve

    def line(self, axes: Axes, rounds: Ints, values: Floats, **style: Any) -> None:
        rounds, values = self.thin(rounds, values)
        if len(rounds) == 1:
            style |= {"marker": "o", "markersize": 3}
        plot_curve(axes, rounds, values, **style)

    def band(self, axes: Axes, rounds: Ints, low: Floats, high: Floats, **style: Any) -> None:
        starts = self.starts(rounds)
        low = np.fmin.reduceat(_within_reach(low), starts)
        high = np.fmax.reduceat(_within_reach(high), starts)
        axes.fill_between(rounds[starts], low, high, linewidth=0, **style)


def plot_curve(axes: Axes, x: Floats | Ints, y: Floats, **style: Any) -> None:
    """Plot a curve. If no point can be shown, omit the markers, as Matplotlib fails on them."""
    if not (np.isfinite(x) & np.isfinite(y) & (y != 0)).any():
        style["markevery"] = slice(0)
    axes.plot(x, y, **style)


def _within_reach(values: Floats) -> Floats:
    """Clip huge values to just beyond any scale, so that their curve is seen to leave it."""
    return np.clip(values, -(LARGEST**1.2), LARGEST**1.2)


def drawable(values: Floats) -> Floats:
    """The values with NaN, which leaves a gap, where they have all but overflowed."""
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def positive(values: Floats) -> Floats:
    """The values with NaN, which leaves a gap, where a log axis cannot show them."""
    return np.where(values > 0, drawable(values), np.nan)


def use_log_scale(axes: Axes, *curves: Floats, along: str = "y", ceiling: float = math.inf) -> None:
    """Use a log scale just wide enough for the curves' values under the `ceiling`."""
    axes.set(**{f"{along}lim": log_limits(*curves, ceiling=ceiling)})
    if along == "y":
        axes.set_yscale("log")
    else:  # a curve must not seem to have held its first value from the start
        axes.set_xscale("log", nonpositive="mask")
    axis = axes.yaxis if along == "y" else axes.xaxis
    label_log_axis(axis)
    if all(np.isnan(positive(curve)).all() for curve in curves):
        axis.set_major_locator(NullLocator())
        axes.text(0.5, 0.5, "zero throughout", ha="center", transform=axes.transAxes)


def log_limits(*curves: Floats, ceiling: float = math.inf) -> tuple[float, float]:
    powers = np.log10(positive(np.concatenate([curve[curve < ceiling] for curve in curves])))
    if np.isnan(powers).all():
        return 0.1, 1.0
    low, high = np.nanmin(powers), np.nanmax(powers)
    margin = 0.04 * (high - low) + 0.02
    return 10.0 ** (low - margin), 10.0 ** (high + margin)


def label_log_axis(axis: Axis) -> None:
    """Label a log axis in plain text. Matplotlib's own labels need mathtext, which is off."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    axis.set_minor_locator(NullLocator())
    if decades > 2.2:
        axis.set_major_locator(LogLocator(numticks=8))
        axis.set_major_formatter(lambda value, _: power(round(math.log10(value))))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if decades > 0.8 else MaxNLocator(5))
        axis.set_major_formatter("{x:g}")


def use_signed_log_scale(axes: Axes, values: Floats, unit: float) -> None:
    """Use a log scale on both sides of 0, as a linear one flattens most of an exponential."""
    first = int(np.ceil(np.log10(unit)))
    top = max(greatest(np.abs(drawable(values)).ravel()), 10.0 ** (first + 1))
    decades = np.log10(top) - first
    axes.set_yscale("symlog", linthresh=10.0**first, linscale=max(0.5, decades / 10))
    axes.set_ylim(-top, top)
    step = int(np.ceil(decades / 3))
    ticks = {0.0: "0"}
    for exponent in range(first + (step > 1) * step, int(np.log10(top)) + 1, step):
        ticks |= {10.0**exponent: power(exponent), -(10.0**exponent): f"−{power(exponent)}"}
    axes.yaxis.set_major_locator(FixedLocator(list(ticks)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(lambda value, _: ticks.get(value, ""))


def greatest(values: Floats | Sequence[float]) -> float:
    return float(np.fmax.reduce(values, initial=0))
