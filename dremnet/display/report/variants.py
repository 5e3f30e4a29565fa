"""The runs that share a figure, under labels short enough for its legend."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dremnet.display.report.drawn_run import DrawnRun
from dremnet.display.report.margins import listed
from dremnet.display.scene.labels import shorten

_KEY = re.compile(r"(?:^|(?<=, ))[\w.]+(?==)")


class Variants(NamedTuple):
    runs: Mapping[str, DrawnRun]  # by label
    failures: Mapping[str, str]  # label → why it has no run

    @property
    def names(self) -> list[str]:
        """The labels of the runs, for a legend."""
        return [label + " (diverged)" * bool(run.diverged) for label, run in self.runs.items()]

    @property
    def notes(self) -> list[str]:
        """For every figure, since a figure is also used without its report."""
        failed = [f"{label} ({why})" for label, why in self.failures.items()]
        diverged = [
            f"{label} in round {run.diverged:,}" for label, run in self.runs.items() if run.diverged
        ]
        if len(self.runs) == 1 and not failed:
            return divergence_note(*self.runs.values())
        return listed("Not drawn", failed) + listed("Diverged", diverged)


def divergence_note(run: DrawnRun) -> list[str]:
    return [f"The run diverged in round {run.diverged:,}."] if run.diverged else []


def label_variants(runs: Mapping[str, DrawnRun], failures: Mapping[str, str]) -> Variants:
    short = short_labels([*runs, *failures])
    return Variants(
        {short[label]: run for label, run in runs.items()},
        {short[label]: _cause(failure) for label, failure in failures.items()},
    )


def short_labels(labels: Iterable[str]) -> dict[str, str]:
    """`estimator.mu=1` becomes `mu=1`, unless the key's end alone would be ambiguous."""
    labels = list(labels)
    keys = {key for label in labels for key in _KEY.findall(label)}
    ends = Counter(key.rpartition(".")[2] for key in keys)

    def short_key(found: re.Match[str]) -> str:
        end = found[0].rpartition(".")[2]
        return end if ends[end] == 1 and end != "kind" else found[0]

    short = [shorten(_KEY.sub(short_key, label), 70) for label in labels]
    if len(set(short)) < len(short):
        short = [f"{index}: {label}" for index, label in enumerate(short, 1)]
    return dict(zip(labels, short, strict=True))


def _cause(failure: str) -> str:
    """Its first sentence, as a clause. The remedy that follows is in the report's page."""
    sentence = shorten(failure.split(". ")[0].removesuffix("."), 120)
    return sentence[:1].lower() + sentence[1:]
