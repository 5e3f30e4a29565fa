"""The errors and warnings that users see. Each names a cause and, if there is one, a remedy."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple


class Caveat(NamedTuple):
    """A warning about a site's data, which is stored with the result."""

    kind: str
    cases: int  # how many rows it concerns, or 0 if that is not known
    text: str  # It may quote the data, so it leaves the site only if the operator shares it.


class DremnetError(Exception):
    """Anything that is shown as a message rather than as a traceback.

    Example:
        try:
            dremnet.simulate("missing.toml")
        except dremnet.DremnetError as error:
            print(error)
    """

    exit_status = 1


class InputError(DremnetError):
    """A scenario, file, flag or key is wrong.

    Example:
        try:
            dremnet.load_scenario("example1", rounds=-1)
        except dremnet.InputError as error:
            print(error)
    """

    exit_status = 2


class RunError(DremnetError):
    """The input was sound, but the run could not be completed.

    Example:
        reckless = {"estimator": {"kind": "lms", "step": {"gain": 1e9}}}
        try:
            dremnet.simulate(dremnet.load_scenario("example1", reckless))
        except dremnet.RunError as error:
            print(error)  # it diverged
    """


class DivergenceError(RunError):
    """An estimate overflowed."""


class DremnetWarning(UserWarning):
    """The category of each warning that a function gives, and that its command prints.

    Example:
        import warnings

        with warnings.catch_warnings(action="error", category=dremnet.DremnetWarning):
            dremnet.simulate("example1")  # a warning would now be raised
    """


def error_for_status(exit_status: int, text: str) -> DremnetError:
    """Rebuild the error of another process, choosing its class by the exit status."""
    return InputError(text) if exit_status == InputError.exit_status else RunError(text)


def warn(*texts: str | None) -> None:
    """Give each text that is not empty as a `DremnetWarning`, at the line that called dremnet."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dremnet."):
        frame, level = frame.f_back, level + 1
    for text in filter(None, texts):
        warnings.warn(text, DremnetWarning, stacklevel=level)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to a misspelt word, or else with every choice."""
    known = sorted(choices)
    if near := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else "No plug-in has added one."
