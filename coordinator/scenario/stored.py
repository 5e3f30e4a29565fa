"""Keeps the meaning of an older run's scenario, where a default or a rule has changed since."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.model import SOURCE_SECTIONS, Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.topology import Radius
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.old_least_squares import OLD_RULE_UNTIL
from dremnet.node.model import SOURCES
from dremnet.node.protocol.data_settings import ACCEPTABLE, BY_ROW

ESTIMATES_HEAD = b"round,node,theta_1"  # how a run's estimates.csv begins, in every release


def is_of_a_run(path: Path) -> bool:
    """Whether this scenario lies in a run's folder, and not just beside a user's estimates.csv."""
    with suppress(OSError), path.with_name("estimates.csv").open("rb") as estimates:
        return path.name == "scenario.toml" and estimates.read(100).startswith(ESTIMATES_HEAD)
    return False


def add_former_defaults(table: dict[str, Any]) -> None:
    """Add the former defaults to a stored `table` that is old enough to lack `exchanges`."""
    if "exchanges" in table:
        return
    table.setdefault("independent", [])
    for section, kinds, key in (
        ("estimator", ESTIMATORS, "integers_as_floats"),
        ("source", SOURCES | SOURCE_SECTIONS, "shares_streams"),
    ):
        if isinstance(keys := table.get(section), dict):
            kind = kinds.get(str(keys.get("kind")))
            if not (kind and is_built_in(kind)):  # A stored run may lack its plug-in.
                keys.setdefault(key, True)


def former_file_defaults(source: object) -> dict[str, Any]:
    """The changes that make a stored scenario read its files as its own release did."""
    if not isinstance(source, Files) or "accept" in source.model_fields_set:
        return {}
    return {
        "source.accept": list(ACCEPTABLE),
        "source.errors": source.errors or "classical",
        "source.time": source.time or BY_ROW,
    }


def former_radius(stored: Scenario) -> dict[str, Any]:
    """The change that restores an older radius topology's tolerance of 0, if it alters a link."""
    if not isinstance(stored.topology, Radius) or "tolerance" in stored.topology.model_fields_set:
        return {}
    tolerant, strict = stored.make_topology(), stored.make_topology()
    strict.settings = replace(strict.settings, tolerance=0)
    is_alike = tolerant.graph(1).link_count == strict.graph(1).link_count
    return {} if is_alike else {"topology.tolerance": 0}


def as_recorded(scenario: Scenario, recorded: Scenario) -> dict[str, Any]:
    """The changes that fill certain keys left unset in `scenario` with the `recorded` values."""
    keys = {"estimator": {"integers_as_floats"}, "source": {"shares_streams"}}
    if isinstance(recorded.source, Files):
        keys["estimator"].add("kind")
        keys["source"] = {"rows_per_round", "accept", "errors", "time"}
    return {
        f"{section}.{key}": value
        for section, names in keys.items()
        for key in names - getattr(scenario, section).model_fields_set
        if (value := getattr(getattr(recorded, section), key, None)) is not None
    }


def as_computed(scenario: Scenario, events: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The changes that make least squares use its old update for rounds an older release ran.

    An event's `corrected_from` is the first round that was computed with the present update.
    """
    until = 0
    for event in events if scenario.estimator.kind == "least-squares" else ():
        until = event.get("corrected_from", MAX_ROUNDS + 1) - 1
        if "corrected_from" in event:
            break
    return {f"estimator.options.{OLD_RULE_UNTIL}": until} if until else {}
