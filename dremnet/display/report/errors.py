"""The network's error over the rounds, for one run or for several side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dremnet.coordinator.planning.stop_rule import disagreement
from dremnet.display.report import style
from dremnet.display.report.round_axis import RoundAxis
from dremnet.display.report.style import COLOURS, CaptionedFigure, Legend, positive
from dremnet.node.common.arrays import Floats
from dremnet.results import Run

_DASHES = ("-", (0, (1, 1)), (0, (4, 1, 1, 1)), (0, (3, 1)))
_ROUNDING = 1e-24  # a disagreement this far under the MSE is rounding
_BOUND = "Cramér-Rao bound"
Runs = Mapping[str, Run]  # by label


def look_of(index: int) -> dict[str, Any]:
    lap, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)]}


def ceiling_of(runs: Runs) -> float:
    """A variant that diverges leaves by the top, so that the others can still be told apart."""
    start = max(float(run.mse[0]) for run in runs.values())
    converging = [run.mse.max() for run in runs.values() if run.mse[-1] < start]
    return 1000 * max(converging, default=np.inf)


def draw_mse(runs: Runs, axis: RoundAxis) -> CaptionedFigure:
    figure, (axes,) = style.new_figure(2.8)
    first = next(iter(runs.values()))
    shared = all(np.array_equal(r.cramer_rao, first.cramer_rao, True) for r in runs.values())
    keys: Legend = {}
    more: Legend = {}
    width = 1.2 if len(runs) <= 3 else 0.8
    for index, (label, run) in enumerate(runs.items()):
        look = look_of(index)
        keys[label] = axis.line(axes, run.rounds, positive(run.mse), linewidth=width, **look)
        if (run.mse_high > run.mse_low).any() and len(runs) <= len(COLOURS):
            low = np.maximum(run.mse_low, np.finfo(float).tiny)
            band = axis.band(axes, run.rounds, low, run.mse_high, look["color"])
            more.setdefault("95% confidence band", band)
        if np.isfinite(run.cramer_rao).any() and not (shared and index):
            reference = style.REFERENCE | ({} if shared else {"color": look["color"]})
            more.setdefault(_BOUND, axis.line(axes, run.rounds, run.cramer_rao, **reference))
    curves = [curve for r in runs.values() for curve in (r.mse, r.mse_high, r.cramer_rao)]
    style.use_log_scale(axes, *curves, ceiling=ceiling_of(runs))
    axes.set_ylabel("mean squared error")
    style.add_legend(figure, keys | more | axis.dress(axes))
    trials = first.summary.get("trials", 1)
    caption = "The squared norm of the error, as the mean over all sensors"
    caption += f" and {trials:,} trials." if trials > 1 else "."
    if _BOUND in more:
        caption += (
            " The bound is the least that an unbiased estimator with every sensor's measurements "
            "could reach on average." + " A single trial can dip under it." * (trials == 1)
        )
    return CaptionedFigure("mse", "Mean squared error", caption, figure)


def draw_error_split(runs: Runs, axis: RoundAxis) -> CaptionedFigure:
    figure, panels = style.new_figure(2.3, 2, 2)
    parts: dict[str, list[Floats]] = {
        "error of the network mean, V₁": [positive(run.v1) for run in runs.values()],
        "disagreement, V₂": [
            positive(np.where(run.v2 > _ROUNDING * run.mse, run.v2, 0)) for run in runs.values()
        ],
    }
    keys: Legend = {}
    for axes, (name, curves) in zip(panels, parts.items(), strict=True):
        for index, ((label, run), curve) in enumerate(zip(runs.items(), curves, strict=True)):
            keys[label] = axis.line(axes, run.rounds, curve, linewidth=0.8, **look_of(index))
        style.use_log_scale(axes, *curves, ceiling=ceiling_of(runs))
        axes.set_ylabel(name)
        shading = axis.dress(axes)
    style.add_legend(figure, (keys if len(runs) > 1 else {}) | shading)
    caption = (
        "The two parts of the MSE. V₁ is the squared error of the sensors' mean estimate, and V₂ "
        "is their mean squared distance from it."
    )
    return CaptionedFigure("error-split", "Mean error and disagreement", caption, figure)


def draw_agreement(runs: Runs, axis: RoundAxis) -> CaptionedFigure:
    figure, (axes,) = style.new_figure(2.4)
    keys: Legend = {}
    curves = []
    for index, (label, run) in enumerate(runs.items()):
        some = axis.starts(run.rounds)
        curves.append(positive(np.array([disagreement(run.estimates[k]) for k in some])))
        keys[label] = axis.line(axes, run.rounds[some], curves[-1], **look_of(index))
    style.use_log_scale(axes, *curves)
    axes.set_ylabel("widest relative spread")
    style.add_legend(figure, (keys if len(runs) > 1 else {}) | axis.dress(axes))
    caption = (
        "The widest gap between two sensors in any parameter, relative to that parameter's size. "
        "Near 10⁻¹⁵ only rounding is left."
    )
    return CaptionedFigure("agreement", "Agreement", caption, figure)
