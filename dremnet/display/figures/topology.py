"""The network as a figure: the graphs of its schedule, or the harm of each failure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, to_rgba_array
from matplotlib.figure import Figure

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.display.figures import scales, style
from dremnet.display.figures.style import AMBER, BLUE, GREY, INK, RULE, CaptionedFigure, finish
from dremnet.display.scene.graph import Places, links_of, links_of_period
from dremnet.display.scene.labels import count
from dremnet.node.common.arrays import Floats, Ints

_MOST_PANELS = 8
_MOST_PANELS_OF_MANY = 3  # with more than `_MANY` sensors
_MANY = 20
_GROUND = "#f3f5f8"
# Sizes are in points.
_LARGEST_RADIUS = 8.0
_LEAST_RADIUS_FOR_IDS = 4.2


def draw_topology(scenario: Scenario) -> CaptionedFigure:
    topology = scenario.make_topology()
    places, period = Places(scenario, topology), topology.period
    most = _MOST_PANELS if period and scenario.sensors <= _MANY else _MOST_PANELS_OF_MANY
    together = links_of_period(topology)
    phases = min(period or most, most - bool(len(together)))
    panels = []
    for k in range(1, phases + 1):
        links = links_of(RoundPlan(k, topology.graph(k)))
        when = "every round" if period == 1 else f"round {k}"
        pairs = links.by_state["delivered"]
        some = "some of " if len(pairs) < links.total else ""
        panels.append((f"{when}: {some}{count(links.total, 'link')}", k, pairs))
    if len(together):
        panels.append((f"all {period:,} together", 1, together))

    columns = 3 if len(panels) in (5, 6) else min(len(panels), 4)
    side = min(style.WIDTH / columns - 0.15, 2.2 if scenario.sensors <= 12 else 4.0)
    side -= 0.1 * places.are_real
    figure, grid = style.new_figure(side + 0.25, len(panels), columns)
    figure.set_figheight(figure.get_figheight() - 0.45 * (not places.are_real))
    radius = float(np.clip(0.22 * places.spacing * side * 72, 1.1, _LARGEST_RADIUS))
    for axes, (title, k, pairs) in zip(grid, panels, strict=True):
        _draw_graph(axes, places, k, pairs, radius, side * 72)
        axes.set_title(title, loc="center")
    caption = "Who sends to whom, before any fault. "
    if period is None:
        caption += "The graph is new in each round."
    elif period == 1:
        caption += "The graph never changes."
    else:
        caption += f"The graphs repeat every {period:,} rounds."
    if phases < (period or np.inf):
        caption += f" These are the first {phases} rounds."
    if topology.settings.among == "present":
        caption += " While a sensor is down, the graph is laid over the others, which is not shown."
    return finish(figure, "topology", "Topology", caption)


def _draw_graph(
    axes: Axes, places: Places, k: int, links: Ints, radius: float, side: float
) -> None:
    """Draw round k's graph. `radius` is a sensor's and `side` the panel's, in points."""
    margin = radius + 7
    point = places.unit / (side - 2 * margin)  # one point, in the scenario's unit of length
    spots = places.low + places.unit * places.at(k)
    _draw_arrows(axes, spots[links], radius, point, len(links) / len(spots))
    fills = [AMBER] * places.mobile + [BLUE] * (len(spots) - places.mobile)
    _draw_sensors(axes, spots, radius, to_rgba_array(fills), "white", radius / 10)
    if places.mobile:
        axes.fill([], [], color=BLUE, label="fixed sensor")
        axes.fill([], [], color=AMBER, label="mobile sensor")
    if len(places.targets):
        x, y = (places.low + places.unit * places.targets).T
        axes.scatter(x, y, marker="^", s=16, color=INK, linewidths=0, zorder=4, label="target")
    low, high = places.low, places.low + places.unit * places.size
    xlim, ylim = np.column_stack([low - margin * point, high + margin * point])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal")
    axes.grid(False)
    if places.are_real:
        axes.set(xlabel="x", ylabel="y")
        axes.label_outer()
    else:
        _hide_axes(axes)


def _draw_sensors(
    axes: Axes, spots: Floats, radius: float, fills: Floats, edge: str, edge_width: float
) -> None:
    """Draw each sensor as a dot, with its id if that has room. `fills` are [sensor, RGBA]."""
    x, y = spots.T
    axes.scatter(x, y, (2 * radius) ** 2, fills, edgecolors=edge, linewidths=edge_width, zorder=3)
    if radius >= _LEAST_RADIUS_FOR_IDS:
        for sensor, ((x, y), (_, green, *_)) in enumerate(zip(spots, fills, strict=True), 1):
            size = radius * (0.8 if sensor > 99 else 1.05)
            colour = INK if green > 0.6 else "white"  # Green decides how light a colour looks.
            axes.text(x, y, str(sensor), color=colour, size=size, ha="center", va="center_baseline")


def _hide_axes(axes: Axes) -> None:
    axes.set(xticks=[], yticks=[], facecolor=_GROUND)
    axes.spines[:].set_visible(False)


def _draw_arrows(axes: Axes, ends: Floats, radius: float, point: float, degree: float) -> None:
    """Draw an arrow for each link in `ends` [link, end, 2]. Opposite links share one shaft."""
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1, keepdims=True)
    apart = length[:, 0] > 2 * radius * point
    ends, length = ends[apart], length[apart]
    along = (ends[:, 1] - ends[:, 0]) / length * point
    head = min(5.0, 0.7 * radius) if radius >= 3 else 0
    alpha = float(np.clip((7 / max(degree, 1)) ** 2, 0.15, 1))  # A dense graph is drawn paler.
    look: dict[str, Any] = {"color": GREY, "alpha": alpha}
    shafts = ends + (radius + head / 2) * np.stack([along, -along], axis=1)
    axes.add_collection(LineCollection(list(shafts), linewidths=0.25 + radius / 12, **look))
    if head:
        tip, aside = ends[:, 1] - 1.05 * radius * along, 0.4 * head * along[:, ::-1] * [1, -1]
        heads = np.stack([tip, tip - head * along + aside, tip - head * along - aside], axis=1)
        axes.add_collection(PolyCollection(list(heads), linewidths=0, **look))


def draw_harm(
    scenario: Scenario, sensors: Floats, links: Mapping[tuple[int, int], float], what: str
) -> Figure:
    """Draw the network, each sensor and link coloured by how many times its loss raises the MSE."""
    places = Places(scenario, scenario.make_topology())
    figure, (axes,) = style.new_figure(2.3, width=style.COLUMN)
    harms = np.array([*sensors, *links.values()])
    most = max(2.0, min(harms[np.isfinite(harms)].max(initial=1), scales.LARGEST))
    palette = colormaps["viridis_r"].with_extremes(bad=RULE)
    colours = ScalarMappable(LogNorm(1, most, clip=True), palette)
    spots = places.at(1)
    radius = float(np.clip(0.22 * places.spacing * 2.6 * 72, 1.5, _LARGEST_RADIUS))
    fills, strokes = np.split(colours.to_rgba(np.minimum(harms, most)), [len(sensors)])
    shares = np.nan_to_num(np.log(np.clip(harms[len(sensors) :], 1, most)) / np.log(most))
    ends = spots[np.array(list(links), dtype=int).reshape(-1, 2) - 1]
    widths = (0.12 + 0.3 * shares) * radius
    axes.add_collection(LineCollection(list(ends), colors=strokes, linewidths=widths))
    _draw_sensors(axes, spots, radius, fills, INK, 0.4)
    axes.set(xlim=(-0.1, places.size[0] + 0.1), ylim=(-0.1, places.size[1] + 0.1), aspect="equal")
    _hide_axes(axes)
    bar = figure.colorbar(colours, ax=axes, pad=0.03, fraction=0.05, aspect=16, label=what)
    scales.label_log_axis(bar.ax.yaxis)
    return figure
