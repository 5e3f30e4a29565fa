"""What a person sees while a command works: a progress bar on a terminal, plain lines elsewhere."""

import sys
import time
from typing import Self

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from dremnet.coordinator.metrics.accuracy import run_curves
from dremnet.coordinator.record.events import TROUBLE, Event, Observer, describe
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.output import log_line, printable

_BAR_SECONDS = 0.1
_LINE_SECONDS = 2.0
_PIPE_WIDTH = 200


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Stop printing when the reader closes the pipe, and let the run go on."""
        self.quiet = True


console = _Console(markup=False, emoji=False, highlight=False)
if not console.is_terminal:
    console.width = _PIPE_WIDTH


def say(text: str = "", style: str | None = None) -> None:
    console.print(printable(text), style=style, soft_wrap=True)


class TerminalObserver(Observer):
    def __init__(self, live: Scenario | None = None) -> None:
        """`live` is the scenario of a run of real processes, whose lines get timestamps."""
        self._live = live
        self._bar = Progress(
            BarColumn(),
            TextColumn("{task.description}", markup=False),
            TimeRemainingColumn(compact=True),
            console=console,
            transient=True,
            auto_refresh=False,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("starting", total=None)
        self._shown_at, self._shown = time.monotonic(), -1

    def __enter__(self) -> Self:
        if console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if console.is_terminal:
            self._bar.stop()

    def event(self, event: Event) -> None:
        if event["event"] != "finished" and (text := describe(event)):
            self._say(text, "yellow" if event["event"] in TROUBLE else None)

    def notice(self, text: str) -> None:
        self._say(text)

    def progress(self, done: int, total: int | None, estimates: Floats | None = None) -> None:
        now, pause = time.monotonic(), _BAR_SECONDS if console.is_terminal else _LINE_SECONDS
        if done == self._shown or (now < self._shown_at + pause and done != total):
            return
        self._shown_at, self._shown = now, done
        text = f"round {done:,}" + (f" of {total:,}" if total else "")
        if (live := self._live) and estimates is not None and _has_one_fixed_theta(live):
            text += f", MSE {run_curves(live, np.array([done]), estimates[None])['mse'][0]:.3g}"
        if console.is_terminal:
            self._bar.update(
                self._task, completed=done, total=total, description=text, refresh=True
            )
        else:
            self._say(text)

    def _say(self, text: str, style: str | None = None) -> None:
        say(log_line(text, sys.stdout) if self._live else text, style)


def _has_one_fixed_theta(scenario: Scenario) -> bool:
    """Whether all sensors are sound, and share a θ that is known and stands still."""
    is_special = scenario.drift or scenario.faulty_sensors or scenario.has_theta_for_each
    return bool(scenario.theta) and not is_special
