"""Reads a run's folder the way an outside program would, also while it grows."""

import json

import numpy as np

from support.processes import wait_until


def _read(path):
    return json.loads(path.read_text())


def read_lines(path):
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def events(folder, name=None, **details):
    wanted = details | ({"event": name} if name else {})
    return [e for e in read_lines(folder / "events.jsonl") if wanted.items() <= e.items()]


def wait_for_event(folder, name, count=1, **details):
    """Return the `count`th such event."""
    found = wait_until(
        lambda: events(folder, name, **details)[count - 1 :],
        lambda: f"event {name} {details} among {events(folder)}",
    )
    return found[0]


def last_round(folder):
    path = folder / "rounds.jsonl"
    lines = path.read_bytes().split(b"\n")[-2:-1] if path.exists() else []
    return json.loads(lines[0])["round"] if lines else 0


def wait_for_rounds(folder, more):
    """Wait until this many further rounds are on record."""
    goal = last_round(folder) + more
    wait_until(lambda: last_round(folder) >= goal, lambda: f"round {goal}; {events(folder)}")


def summary(folder):
    return _read(folder / "summary.json")


def sites(folder):
    return [site for content in folder.glob("sites.json") for site in _read(content)["sites"]]


def estimates(folder):
    """Shaped [round, sensor, d]."""
    table = np.loadtxt(folder / "estimates.csv", delimiter=",", skiprows=1, ndmin=2)
    return table[:, 2:].reshape(-1, int(table[:, 1].max()), table.shape[1] - 2)
