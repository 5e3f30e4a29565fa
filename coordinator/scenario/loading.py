"""Loads a scenario from a file, a bundled name or a dictionary, or raises one clear error."""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dremnet.coordinator.scenario.data_source import data_defaults
from dremnet.coordinator.scenario.model import SOURCE_SECTIONS, Scenario
from dremnet.coordinator.scenario.overrides import assign, plain
from dremnet.coordinator.scenario.paths import anchored
from dremnet.coordinator.scenario.section import entries
from dremnet.coordinator.scenario.source import CustomSource
from dremnet.coordinator.scenario.stored import add_former_defaults, is_of_a_run
from dremnet.coordinator.scenario.topology import TOPOLOGY_SECTIONS, CustomTopology
from dremnet.coordinator.scenario.topology_files import Warn, inline_topology, put_graph_in_table
from dremnet.coordinator.scenario.warnings import scenario_warnings
from dremnet.node.common.arrays import ONLY_REAL
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import require_kind, wrap_errors
from dremnet.node.data.tables.text import read_text
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.model import SOURCES
from dremnet.node.protocol.settings import read_toml
from dremnet.topologies import TOPOLOGIES
from dremnet.topologies.bundled import bundled_scenarios
from dremnet.topologies.graph import SUM_TOLERANCE

MAX_SCENARIO_BYTES = 1 << 24
ScenarioLike = Scenario | Mapping[str, Any] | str | Path


def load_scenario(
    scenario: ScenarioLike,
    changes: Mapping[str, Any] | None = None,
    warn: Warn = lambda _: None,
    max_bytes: int = MAX_SCENARIO_BYTES,
) -> Scenario:
    """Read and check a scenario.

    `changes` maps dotted keys to values. Paths in it are relative to the working directory.
    """
    if isinstance(scenario, Scenario) and not changes:
        require_kind(ESTIMATORS, "estimator", scenario.estimator.kind)
        require_kind(SOURCES | SOURCE_SECTIONS, "source", scenario.source.kind)
        require_kind(TOPOLOGIES, "topology", scenario.topology.kind)
        return scenario
    origin = ""
    if isinstance(scenario, Scenario):
        table = scenario.model_dump(exclude_unset=True, exclude_none=True)
    elif isinstance(scenario, Mapping):
        table = plain(scenario)
    else:
        origin, table = f"{scenario}: ", _read(find_scenario(scenario), max_bytes)
    for section, key in _drop_keys_of_other_kinds(table):
        warn(_ignored(table, section, key))
    for key, value in (changes or {}).items():
        put_graph_in_table(table)
        assign(table, key, value)
    for section, key in _drop_keys_of_other_kinds(table):
        if f"{section}.{key}" in (changes or {}):
            raise InputError(
                f"{section}.{key}: the kind '{table[section]['kind']}' has no such key."
            )
        if isinstance(given := (changes or {}).get(section), Mapping) and key in given:
            warn(_ignored(table, section, key))
    _anchor_paths(table, Path.cwd())
    if files := _data_files(table):
        table.setdefault("sensors", len(files))
    inline_topology(table, changes or (), warn)
    for key, value in (defaults := data_defaults(table)).items():
        assign(table, key, value)
    try:
        checked = Scenario.model_validate(table)
    except ValidationError as error:
        raise InputError(origin + _describe(error.errors()[0])) from None
    # Data defaults are marked as unset, so that they are worked out again if the scenario changes.
    for section, _, key in (each.partition(".") for each in defaults):
        getattr(checked, section).model_fields_set.discard(key)
    for warning in scenario_warnings(checked):
        warn(warning)
    if checked.has_topology:
        _try_topology(checked, warn)
    return checked


def find_scenario(name: str | Path) -> Path:
    """A file if there is one by that name, and otherwise a bundled scenario."""
    path, bundled = Path(name), bundled_scenarios()
    if str(name) in bundled and not path.is_file():
        return bundled[str(name)]
    if not path.exists():
        near = get_close_matches(str(name), bundled, n=1)
        hint = f"Did you mean '{near[0]}'?" if near else "`dremnet scenarios` lists them."
        raise InputError(f"There is no file '{name}', and no bundled scenario by that name. {hint}")
    return path


def _read(path: Path, max_bytes: int) -> dict[str, Any]:
    try:
        table = read_toml(read_text(path, max_bytes))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    table.setdefault("name", path.stem)
    if is_of_a_run(path):
        add_former_defaults(table)
    _anchor_paths(table, path.absolute().parent)
    return table


def _data_files(table: dict[str, Any]) -> list[Any]:
    source = table.get("source")
    files = source.get("files") if isinstance(source, dict) else None
    return files if isinstance(files, list) else []


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    files = _data_files(table)
    files[:] = [anchored(path, folder) if isinstance(path, str) else path for path in files]
    if isinstance(topology := table.get("topology"), dict) and type(topology.get("file")) is str:
        topology["file"] = str(folder / topology["file"])
    variants = table.get("variants")
    for changes in variants.values() if isinstance(variants, dict) else ():
        if isinstance(changes, dict):
            _anchor_paths(changes, folder)


def _drop_keys_of_other_kinds(table: dict[str, Any]) -> list[tuple[str, str]]:
    """Remove and return the keys that only other kinds have, so a `kind` can be changed alone."""
    dropped = []
    for section, models in (
        ("source", dict.fromkeys(SOURCES, CustomSource) | SOURCE_SECTIONS),
        ("topology", dict.fromkeys(TOPOLOGIES, CustomTopology) | TOPOLOGY_SECTIONS),
    ):
        keys = table.get(section)
        if isinstance(keys, dict) and (model := models.get(str(keys.get("kind")))):
            foreign = {key for other in models.values() for key in other.model_fields}
            if keys["kind"] == "grid" and isinstance(keys.get("columns"), list):
                del keys["columns"]  # These are a file's columns, and not a grid's.
            for key in sorted(foreign.intersection(keys).difference(model.model_fields)):
                del keys[key]
                dropped.append((section, key))
    return dropped


def _ignored(table: dict[str, Any], section: str, key: str) -> str:
    return f"{section}.{key} is ignored: the kind '{table[section]['kind']}' has no such key."


def _describe(error: Any) -> str:
    where = "".join(f"[{part}]" if type(part) is int else f".{part}" for part in error["loc"])
    where, found = where.lstrip("."), error["input"]
    if error["type"] == "value_error":
        text = str(error["ctx"]["error"])
    elif isinstance(found, complex):
        text = f"is complex. {ONLY_REAL}"
    elif error["type"] == "missing":
        text = "is missing."
    elif error["type"] in ("too_short", "too_long"):
        bound = "least {min_length}" if error["type"] == "too_short" else "most {max_length}"
        text = f"has {entries(found)}, but must have at {bound.format(**error['ctx'])}."
    else:
        rule = {
            "model_type": "must be a table of keys, as in { key = value }",
            "list_type": "must be a list in square brackets",
        }.get(error["type"], error["msg"])
        shown = repr(found) if len(repr(found)) < 60 else f"{repr(found)[:50]}..."
        text = (
            f"{rule.replace('Input should', 'must').replace('a valid ', 'of type ')}, not {shown}."
        )
    return f"{where}: {text}" if where else text


def _try_topology(scenario: Scenario, warn: Warn) -> None:
    """Build the first graphs now, so that a bad one is found before any process starts."""
    with wrap_errors("The topology"):
        topology = scenario.make_topology()
        rounds = topology.period if scenario.topology.kind == "matrices" else 1
        for k in range(1, (rounds or 1) + 1):
            try:
                sums = topology.graph(k).column_sums()
            except OverflowError as error:
                raise InputError(f"topology: has {error}. Choose a sparser one.") from error
            worst = int(np.abs(sums - 1).argmax())
            needs_weights = scenario.estimator.settings.uses_weights
            if needs_weights and abs(sums[worst] - 1) > SUM_TOLERANCE:
                warn(
                    f"Column {worst + 1} of the weights of round {k} sums to {sums[worst]:.6g}, "
                    "not 1. The paper's proof needs doubly stochastic weights."
                )
                return
