"""Reads a run's folder the way an outside program would, also while it grows."""

import json
import random

import numpy as np

from dremnet.coordinator.planning.planner import Planner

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


def account(ledger):
    """All but `notable`, which is only about the entry just made."""
    return json.loads(ledger.to_json()) | {"notable": None}


def record(recorder, last, seed=0, each_round=lambda k: None):
    """Rounds in which sensors and links come and go. Gives the ledger after each."""
    chance, planner, ledger = random.Random(seed), Planner(recorder.scenario), recorder.ledger
    down, broken, held = {}, (), {}
    for k in range(ledger.round + 1, last + 1):
        if chance.random() < (0.3 if down or broken else 0.03):
            down = {chance.randint(1, 3): f'"down" in {k}'} if chance.random() < 0.4 else {}
            broken = ((1, 2),) if chance.random() < 0.3 else ()
        fresh = [2] if chance.random() < 0.02 and 2 not in down else []
        (plan,) = planner.plan(range(k, k + 1), ledger.up_since(fresh), down, fresh, broken)
        entry = ledger.enter(plan, k + seed / 8)
        recorder.add(entry, np.full_like(recorder.estimates, k / 7), ledger.notable)
        recorder.flush()
        held[k] = account(ledger)
        each_round(k)
    return held
