"""Places a figure's panels. Measuring text is what takes the time, so it is measured once."""

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import Bbox

_PAD = 0.55  # around the panels, in font sizes; twice that between them


def settle(figure: Figure) -> None:
    """Fit the panels between the legend and the notes, and fix all labels for every format."""
    axes = [axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)]
    for axis in axes:  # or a panel of another size would get other labels than those measured
        axis.set_major_locator(FixedLocator(list(axis.get_majorticklocs())))
    top = min(
        (key.get_window_extent().y0 / figure.bbox.height for key in figure.legends), default=1
    )
    aspects = [panel.get_aspect() for panel in figure.axes]
    for panel in figure.axes:
        panel.set_aspect("auto")  # or the room beside a square panel would count as its margin
        panel.apply_aspect()
    former = [axis.axes.bbox.frozen() for axis in axes]
    TightLayoutEngine(pad=_PAD, h_pad=2 * _PAD, w_pad=2 * _PAD, rect=(0, 0, 1, top)).execute(figure)
    for panel, aspect in zip(figure.axes, aspects, strict=True):
        panel.set_aspect(aspect)
        panel.apply_aspect()
    for axis, box in zip(axes, former, strict=True):
        _pin_labels(axis, box)


def _pin_labels(axis: Axis, former: Bbox) -> None:
    """The axis's label keeps the distance from its panel that it had in the `former` box."""
    x, y = axis.label.get_transform().transform(axis.label.get_position())
    box = axis.axes.bbox
    if axis is axis.axes.xaxis:
        axis.set_label_coords(0.5, (y - former.y0) / box.height)
    elif x < former.x0:
        axis.set_label_coords((x - former.x0) / box.width, 0.5)
    else:
        return  # a colour bar's, which moves as it is drawn
    if not axis.offsetText.get_text():  # then nothing else is placed by the ticks' labels
        for tick in axis.majorTicks:
            tick.label1.set_in_layout(False)
