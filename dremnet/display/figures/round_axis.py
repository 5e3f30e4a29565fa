"""The axis of rounds: its scale, its shaded faults, and curves thinned to what it can show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import EngFormatter, FixedLocator, MaxNLocator, NullLocator

from dremnet.display.figures.margins import Legend
from dremnet.display.figures.style import LARGEST, RED
from dremnet.display.figures.thinning import Curve, extremes
from dremnet.node.common.arrays import Floats, Ints

_BUCKETS = 900
_LEAST_ROUNDS_FOR_LOG = 1000
_LINEAR_PART = 0.3  # in decades: the room between round 0 and the first recorded round


class RoundAxis:
    def __init__(
        self,
        last: int,
        every: int,
        spans: Sequence[tuple[int, int]],
        logarithmic: bool | None,
        thins: bool = True,
    ) -> None:
        """If `logarithmic` is None, the axis is so for a long run with no fault to shade."""
        self.last, self._spans = max(last, 1), spans
        self._first = min(every, self.last)
        if logarithmic is None:
            logarithmic = last >= _LEAST_ROUNDS_FOR_LOG * every and not spans
        self._logarithmic, self._thins = logarithmic, thins
        self.early = last / 10  # The rounds before this one count as the run's start.

    def dress(self, axes: Axes, *, labelled: bool = True, shaded: bool = True) -> Legend:
        """Set up the axis and shade the faults. Return the legend's key for any shading."""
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
        if not (shaded and self._spans):
            return {}
        boxes = [[(a - 1, 0), (a - 1, 1), (b, 1), (b, 0)] for a, b in self._spans]
        # The edge keeps an outage of one round in a hundred thousand visible.
        shade = PolyCollection(boxes, color=RED, alpha=0.11, linewidth=0.5, zorder=0)
        shade.set_transform(axes.get_xaxis_transform())
        axes.add_collection(shade, autolim=False)
        return {"fault": shade}

    def starts(self, rounds: Ints, buckets: int = _BUCKETS) -> Ints:
        """Indices that cut the rounds into buckets about equally wide on the page."""
        if len(rounds) <= buckets:
            return np.arange(len(rounds))
        space = np.geomspace if self._logarithmic else np.linspace
        return np.unique([0, *np.searchsorted(rounds, space(rounds[1], rounds[-1], buckets))])

    def thin(self, rounds: Ints, values: Floats) -> Curve:
        """Each bucket keeps its least and its greatest value, so no spike is lost."""
        curve = Curve(rounds, _within_reach(values))
        is_dense = self._thins and len(rounds) > 2 * _BUCKETS
        return extremes(curve, self.starts(rounds)) if is_dense else curve

    def line(self, axes: Axes, rounds: Ints, values: Floats, **style: Any) -> Artist:
        rounds, values = self.thin(rounds, values)
        if len(rounds) == 1:
            style |= {"marker": "o", "markersize": 3}
        return plot_curve(axes, rounds, values, **style)

    def band(
        self, axes: Axes, rounds: Ints, low: Floats, high: Floats, colour: str, alpha: float = 0.2
    ) -> Artist:
        starts = self.starts(rounds)
        low = np.fmin.reduceat(_within_reach(low), starts)
        high = np.fmax.reduceat(_within_reach(high), starts)
        return axes.fill_between(rounds[starts], low, high, color=colour, alpha=alpha, linewidth=0)


def plot_curve(axes: Axes, x: Floats | Ints, y: Floats, **style: Any) -> Artist:
    """Plot a curve, without markers if no point can be shown, as Matplotlib fails on those."""
    if not (np.isfinite(x) & np.isfinite(y) & (y != 0)).any():
        style["markevery"] = slice(0)
    return axes.plot(x, y, **style)[0]


def _within_reach(values: Floats) -> Floats:
    """Clip huge values to just beyond any scale, so that their curve is seen to leave it."""
    return np.clip(values, -(LARGEST**1.2), LARGEST**1.2)
