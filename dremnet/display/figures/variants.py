"""The runs that share a figure, with their axes, scale, line styles and short labels."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from dremnet.display.figures import scales, style
from dremnet.display.figures.drawn_run import ErrorCurves
from dremnet.display.figures.scales import HEADROOM, RUNAWAY, RoundAxis, greatest
from dremnet.display.figures.style import listed, number
from dremnet.display.scene.labels import shorten
from dremnet.node.common.arrays import Floats

CURVE = "dremnet-curve"  # This marks our lines, so that a later plot on the axes uses new styles.
_KEY = re.compile(r"(?:^|(?<=, ))[\w.]+(?==)")
_LONGEST_LABEL, _LONGEST_VALUE = 90, 45


class ErrorScale(NamedTuple):
    ceiling: float
    runaways: set[str]  # These runs play no part in setting the scale.
    notes: list[str]


@dataclass(frozen=True)
class Variants:
    runs: Mapping[str, ErrorCurves]  # by label
    failures: Mapping[str, str]  # label → why it has no run
    table: Sequence[Mapping[str, Any]] = ()  # a comparison's row for each run
    db: bool = False
    log_rounds: bool | None = None  # With None, `RoundAxis` chooses the scale.
    thins: bool = True  # On a user's own axes, a curve keeps all its points.
    first_look: int = 0  # how many curves the axes hold already

    @cached_property
    def axis(self) -> RoundAxis:
        first, *others = runs = list(self.runs.values())
        spans = first.spans if all(other.spans == first.spans for other in others) else []
        last = max(run.last for run in runs)
        return RoundAxis(last, first.scenario.record_every, spans, self.log_rounds, self.thins)

    @cached_property
    def scale(self) -> ErrorScale:
        """The scale that shows the errors' start and their usual level.

        Runs whose error runs away are left out of it, unless that is true of all runs.
        """
        runs = self.runs
        start = greatest([run.mse[0] for run in runs.values()])
        levels = {label: self._level(run) for label, run in runs.items()}
        limit = RUNAWAY * max(start, min(levels.values()))
        runaways = {label for label, run in runs.items() if run.diverged or levels[label] > limit}
        usual = {label: run for label, run in runs.items() if label not in runaways}
        peaks = {label: greatest(run.mse) for label, run in runs.items()}
        ceiling = scales.LARGEST
        if usual and (top := max(start, *(levels[label] for label in usual))):
            floor = scales.log_limits(*(run.mse for run in usual.values()))[0]
            reach = top * max(RUNAWAY, top / floor)  # a higher spike would take most of the axis
            kept = [top, *(peaks[label] for label in usual if peaks[label] <= reach)]
            ceiling = min(ceiling, HEADROOM * max(kept))
        beyond = [
            f"{label} {'overflows' if np.isinf(peak) else f'reaches {number(peak, 2)}'}"
            for label, peak in peaks.items()
            if peak >= ceiling
        ]
        return ErrorScale(ceiling, runaways, listed("Off the scale", beyond))

    def _level(self, run: ErrorCurves) -> float:
        """The final MSE, or its median across the width of the plot if that is higher."""
        if not np.isfinite(run.last_mse):
            return np.inf
        on_the_page = np.nan_to_num(run.mse[self.axis.starts(run.rounds)])
        return max(run.last_mse, float(np.median(on_the_page)))

    def shown(self, errors: Floats) -> Floats:
        """Squared errors as they are drawn."""
        return 10 * np.log10(np.where(errors > 0, errors, np.nan)) if self.db else errors

    def set_scale(
        self, axes: Axes, what: str, *curves: Floats, along: str = "y", ceiling: float = np.inf
    ) -> None:
        """An axis for these squared errors: logarithmic, or in dB."""
        axes.set(**{f"{along}label": f"{what} (dB)" if self.db else what})
        if self.db:
            axes.set(**{f"{along}lim": 10 * np.log10(scales.log_limits(*curves, ceiling=ceiling))})
        else:
            scales.use_log_scale(axes, *curves, along=along, ceiling=ceiling)

    def look(self, index: int, label: str | None, curves: int = 2) -> dict[str, Any]:
        """Matplotlib's keywords for one of several `curves`."""
        if label and label.startswith("_"):  # Matplotlib would leave it out of the legend.
            label = f" {label}"
        return style.look_of(index + self.first_look, curves) | {"label": label, "gid": CURVE}

    def each(self, names_one: bool = True) -> Iterator[tuple[str, ErrorCurves, dict[str, Any]]]:
        """Yield each run's name, curves and style. A lone run is labelled only if `names_one`."""
        is_named = names_one or len(self.runs) + len(self.failures) > 1
        for index, (name, run) in enumerate(zip(self.names, self.runs.values(), strict=True)):
            yield name, run, self.look(index, name if is_named else None, len(self.runs))

    @property
    def when(self) -> str:
        """A phrase that says which rounds the table's figures come from."""
        steady = self.table[0].get("steady")
        return f"over the last {steady:,} rounds" if steady else "at the last round"

    @property
    def names(self) -> list[str]:
        """The labels of the runs, for a legend."""
        return [f"{name} (diverged)" if run.diverged else name for name, run in self.runs.items()]

    @property
    def notes(self) -> list[str]:
        """Notes on failed and diverged runs. Every figure has them, as it may be used alone."""
        failed = [f"{label} ({why})" for label, why in self.failures.items()]
        diverged = [
            f"{label} in round {run.diverged:,}" for label, run in self.runs.items() if run.diverged
        ]
        if len(self.runs) == 1 and not failed:
            return divergence_note(*self.runs.values()) + self.left_out
        return listed("Not drawn", failed) + listed("Diverged", diverged) + self.left_out

    @property
    def left_out(self) -> list[str]:
        some = [
            f"{len(trials):,} of {label}"
            for label, run in self.runs.items()
            if (trials := run.summary.get("diverged_trials"))
        ]
        return listed("Trials that diverged are left out", some)


def divergence_note(run: ErrorCurves) -> list[str]:
    return [f"The run diverged in round {run.diverged:,}."] if run.diverged else []


def label_variants(
    runs: Mapping[str, ErrorCurves],
    failures: Mapping[str, str],
    table: Sequence[Mapping[str, Any]],
    db: bool,
    log_rounds: bool | None = None,
) -> Variants:
    short = short_labels([*runs, *failures])
    return Variants(
        {short[label]: run for label, run in runs.items()},
        {short[label]: _cause(failure) for label, failure in failures.items()},
        table,
        db,
        log_rounds,
    )


def short_labels(labels: Iterable[str]) -> dict[str, str]:
    """A short form of each label: `estimator.mu=1` becomes `mu=1`, if that is unambiguous.

    Of a value that is a table or a list, only what differs among the labels is shown.
    """
    labels = list(labels)
    ends = Counter(
        key.rpartition(".")[2] for key in {k for label in labels for k in _KEY.findall(label)}
    )
    values = [dict(_structured_values(label)) for label in labels]

    def shorter(label: str, own: dict[str, tuple[str, Any]]) -> str:
        for key, (text, value) in own.items():
            others = [each[key][1] for each in values if key in each]
            label = label.replace(f"{key}={text}", _describe(key, value, others))
        return _KEY.sub(short_key, label)

    def short_key(found: re.Match[str]) -> str:
        end = found[0].rpartition(".")[2]
        return end if ends[end] == 1 and end != "kind" else found[0]

    short = [shorten(shorter(*each), _LONGEST_LABEL) for each in zip(labels, values, strict=True)]
    if len(set(short)) < len(short):
        short = [f"{index}: {label}" for index, label in enumerate(short, 1)]
    return dict(zip(labels, short, strict=True))


def _structured_values(label: str) -> Iterator[tuple[str, tuple[str, Any]]]:
    """Yield each key whose value is a table or a list, with the value as text and parsed."""
    for key in _KEY.finditer(label):
        with suppress(ValueError, RecursionError):
            value, end = json.JSONDecoder().raw_decode(label, key.end() + 1)
            if isinstance(value, dict | list):
                yield key[0], (label[key.end() + 1 : end], value)


def _describe(key: str, value: Any, others: list[Any]) -> str:
    name, own, theirs = key.rpartition(".")[2], _leaves(value), list(map(_leaves, others))
    if not own:
        return f"no {name}"
    shown = {
        path: leaf
        for path, leaf in own.items()
        if any(each.get(path) != leaf for each in theirs if each)
    }
    words = [
        str(leaf) if path[-1] == "kind" or isinstance(path[-1], int) else f"{path[-1]} {leaf}"
        for path, leaf in (shown or own).items()
    ]
    text = " ".join(words)
    if len(text) > _LONGEST_VALUE:
        return f"{name} no. {others.index(value) + 1}"
    return f"{name}: {text}"


def _leaves(value: Any, path: tuple[str | int, ...] = ()) -> dict[tuple[str | int, ...], Any]:
    is_plain = isinstance(value, list) and not any(isinstance(item, dict) for item in value)
    if not isinstance(value, dict | list) or (is_plain and value):
        return {path or (0,): str(value).replace(" ", "") if is_plain else value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, item in items for at, leaf in _leaves(item, (*path, key)).items()}


def _cause(failure: str) -> str:
    """A failure's first sentence, as a clause. The remedy that follows is in the report's page."""
    sentence = shorten(failure.split(". ")[0].removesuffix("."), 120)
    return sentence[:1].lower() + sentence[1:]
