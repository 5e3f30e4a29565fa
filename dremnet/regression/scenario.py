"""Builds the scenario of a fit from the user's options and a first look at the files."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.overrides import assign, plain
from dremnet.coordinator.scenario.paths import anchored
from dremnet.node.common.errors import InputError
from dremnet.node.data.glance import MOST_GROUPS, Origins, find_groups, find_origins
from dremnet.node.data.pipe import is_live
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.summing import Summing

_MIXED = 1e-15  # A fit runs until differences between sensors have shrunk by this factor.
Look = Callable[..., Any]  # look(f, path, *args) calls f on the machine that has the file.


def fit_scenario(
    paths: Sequence[str | Path],
    source: Mapping[str, Any],
    changes: Mapping[str, Any],
    warn: Callable[[str], None] = lambda _: None,
    look: Look = operator.call,
) -> Scenario:
    """A scenario on a ring, which ends as soon as every sensor can have the answer."""
    if not paths:
        raise InputError("There are no data files. If a pattern names them, it matches none.")
    table: dict[str, Any] = {
        "name": "fit",
        "source": {"kind": "files", "files": [anchored(p, Path.cwd()) for p in paths], **source},
        "topology": {"kind": "ring"},
        # Doing without a slow sensor would cost its rows, and a dead one is noticed at once.
        "network": {"lookahead": 16, "deadline": 120.0},
    }
    early = [key for key in changes if key.partition(".")[0] == "source"]
    for key in early:
        assign(table, key, changes[key])
    table = plain(table)
    try:
        section = Files.model_validate(table.get("source"))
    except ValidationError as error:
        load_scenario(table)  # This raises a clearer error, unless scenarios ignore the key.
        raise InputError(f"A fit has no use for the key {error.errors()[0]['loc'][0]!r}.") from None
    table["source"] = section.model_dump(exclude_none=True, exclude_unset=True)
    table["source"] |= _look_at_files(section, look)
    scenario = load_scenario(table, {k: v for k, v in changes.items() if k not in early}, warn)
    is_timed = any("rounds" in fault.model_fields_set for fault in scenario.faults)
    batch = scenario.settings().rows_per_round
    if batch > section.rows_per_round and (scenario.rounds or scenario.period or is_timed):
        warn(
            f"A round of this fit has {batch:,} rows, and `rounds`, "
            "`period` and faults count in rounds. For one row a round, add "
            "--set source.rows_per_round=1."
        )
    if "settle" in changes or not issubclass(ESTIMATORS[scenario.estimator.kind], Summing):
        return scenario
    settled = scenario.model_copy(update={"settle": _rounds_to_settle(scenario)})
    vars(settled).pop("resolved", None)  # it is cached, and must have the new value
    return settled


def _rounds_to_settle(scenario: Scenario) -> int | None:
    """The rounds that a fixed graph needs to mix all information, or None if that is unknown.

    Watching the estimates would not do, as they can agree before the information has mixed.
    """
    topology, n = scenario.make_topology(), scenario.sensors
    if topology.period != 1 or scenario.all_faults or scenario.estimator.message == "row":
        return None
    longest_path = n // 2 if scenario.topology.kind == "ring" else n - 1
    if not scenario.estimator.settings.uses_weights:
        return longest_path
    graph, deviation = topology.graph(1), np.full((n, n), -1 / n)
    deviation[graph.receivers, graph.senders] += graph.weights
    shrinkage = max(float(np.linalg.norm(deviation, 2)), _MIXED)
    return math.ceil(math.log(_MIXED) / math.log(shrinkage)) + 1 if shrinkage < 1 - 1e-9 else None


def _look_at_files(source: Files, look: Look) -> dict[str, Any]:
    """The [source] keys found from the files: the groups, and origins that limit rounding error."""
    paths, table = source.files or [], source.data_settings()
    if source.errors == "robust" and (pipe := next(filter(is_live, paths), None)):
        raise InputError(f"Robust errors need a second reading, but {pipe} is a live stream.")
    found: dict[str, Any] = {}
    if source.by is not None and source.groups is None:
        found = {"files": [], "groups": []}
        for path in paths:
            groups = look(find_groups, path, table)
            found["files"] += [path] * len(groups)
            found["groups"] += groups
            if len(found["groups"]) > MOST_GROUPS:
                raise InputError(
                    f"--by {source.by} would make more than {MOST_GROUPS:,} sensors. "
                    "Choose the column that names the stations."
                )
    answers = (look(find_origins, path, table, source.time_origin is not None) for path in paths)
    time_origin, centre = next(filter(None, answers), Origins(None, None))
    if time_origin:
        found |= {"time_origin": time_origin, "time_unit": source.request.format.time_unit}
    return found | {"centre": centre} if centre else found
