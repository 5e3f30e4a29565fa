"""How the run itself went: its faults, its messages and its pace."""

import numpy as np

from dremnet.display.figures import style
from dremnet.display.figures.drawn_run import TIME_EDGES, DrawnRun
from dremnet.display.figures.scales import RoundAxis, use_log_scale
from dremnet.display.figures.style import AMBER, BLUE, GREEN, INK, RED, RULE, CaptionedFigure
from dremnet.display.scene.labels import Episode, rough

_MOST_ROWS = 16
_BUCKETS = 300
_PALE_BLUE = "#a9d3ee"
# For each kind of episode: its colour, and the name of the row that it shares when rows run out
_KINDS = {
    "sensor": (RED, "other sensors down"),
    "chance": (RED, "other sensors down"),  # Churn took the sensor down.
    "link": (AMBER, "other links cut or dead"),
    "fault": (BLUE, "other faults"),
    "coordinator": (INK, "coordinator away"),
}


def draw_faults(run: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    rows: dict[str, list[Episode]] = {}
    away = [
        Episode("coordinator away", each.first, min(each.last, run.last), "coordinator")
        for each in run.absences
        if each.first <= run.last + 1
    ]
    for episode in [*away, *run.episodes]:
        has_room = episode.label in rows or len(rows) < _MOST_ROWS
        rows.setdefault(episode.label if has_room else _KINDS[episode.kind][1], []).append(episode)
    figure, (axes,) = style.new_figure(0.24 * len(rows))
    for row, episodes in enumerate(rows.values()):
        bars = [(episode.first - 1, episode.last - episode.first + 1) for episode in episodes]
        axes.broken_barh(bars, (row - 0.28, 0.56), color=_KINDS[episodes[0].kind][0], linewidth=0.5)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(left=False)
    axis.dress(axes, shaded=False)
    caption = "The outages that the run recorded, and the faults in its script."
    return CaptionedFigure("faults", "Faults", caption, figure)


def draw_messages(run: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    progress = run.progress
    edges = progress.rounds[axis.starts(progress.rounds, _BUCKETS)]
    period = (run.scenario.make_topology().period or 1) if run.scenario.has_topology else 1
    if edges[-1] > max(_BUCKETS, 20 * period):
        # Steps that cut through periods would show a pattern that is not there.
        edges = np.append(np.unique(edges - edges % period)[:-1], edges[-1])
    rates = {
        name: np.diff(np.interp(edges, progress.rounds, total)) / np.diff(edges)
        for name, total in progress.counts.items()
    }
    layers = {
        "delivered": (rates["delivered"] - rates["delayed"], _PALE_BLUE),
        "delayed": (rates["delayed"], AMBER),
        "dropped": (rates["sent"] - rates["delivered"], RED),
        "duplicates": (rates["duplicates"], GREEN),
        "saved by silence": (rates["silent"], RULE),
    }
    figure, (axes,) = style.new_figure(1.7)
    floor = np.zeros(len(edges) - 1)
    for label, (rate, colour) in layers.items():
        if rate.any() or label == "delivered":
            top = floor + rate
            axes.stairs(top, edges, baseline=floor, fill=True, color=colour, label=label)
            floor = top
    axes.set(ylabel="messages per round", ylim=(0, 1.08 * floor.max() or 1))
    axis.dress(axes, shaded=False)
    caption = "Messages between sensors" + (" in the first trial." if run.trials > 1 else ".")
    if np.diff(edges).max() > 1:
        caption += " Each step is the mean over the rounds that it spans."
    return style.finish(figure, "messages", "Messages", caption)


def draw_round_times(run: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    progress = run.progress
    rounds, times = progress.times
    figure, (course, spread) = style.new_figure(1.9, 2, 2, sharey=True, width_ratios=[3, 1])
    axis.line(course, rounds, times, color=BLUE, linewidth=0.7)
    use_log_scale(course, times)
    course.set_ylabel("time per round (ms)")
    caption = "The coordinator's time from the end of one round to the end of the next."
    if progress.time_counts.any():
        median, slow = map(progress.time_quantile, (0.5, 0.99))
        course.axhline(median, label="median", **style.REFERENCE)
        bins = np.geomspace(*course.get_ylim(), 50)
        shares = 100 * progress.time_counts / progress.time_counts.sum()
        bars, _ = np.histogram(TIME_EDGES[1:], bins, weights=shares)
        spread.stairs(bars, bins, orientation="horizontal", fill=True, color=BLUE)
        caption += (
            f" The median is {rough(median, 3)} ms, and 99% take at most {rough(slow, 3)} ms."
        )
    if progress.entries < run.last:
        caption += " Between two recorded rounds, only the mean is known."
    if run.scenario.network.lookahead > 1 and not run.scenario.period:
        caption += " Rounds that were granted together, by lookahead, share their time equally."
    axis.dress(course)
    spread.set_xlabel("share of rounds (%)")
    return style.finish(figure, "round-times", "Round times", caption)
