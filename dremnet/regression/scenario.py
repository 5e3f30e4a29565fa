"""The scenario of a fit: what the user asks for, and what a look at the files settles."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.overrides import assign, plain
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.errors import InputError
from dremnet.node.data.files import own_terms, require_rereadable
from dremnet.node.data.pipe import is_live
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.summing import Summing

_MIXED = 1e-15  # what is left of any difference between sensors when they stop combining
_MOST_GROUPS = 1000
_ROWS_AT_ONCE = 1000
_FAR_FROM_ZERO = 1e5  # times a regressor's spread in the first rows
_EARLIEST = (date.min - date(1970, 1, 1)).days


def fit_scenario(
    paths: Sequence[str | Path],
    source: Mapping[str, Any],
    changes: Mapping[str, Any],
    warn: Callable[[str], None] = lambda _: None,
) -> Scenario:
    """A scenario on a ring, which ends as soon as every sensor can have the answer."""
    if not paths:
        raise InputError("There are no data files. If a pattern names them, it matches none.")
    table: dict[str, Any] = {
        "name": "fit",
        "source": {"kind": "files", "files": [str(Path(p).absolute()) for p in paths], **source},
        "topology": {"kind": "ring"},
        # Doing without a slow sensor would cost its rows, and a dead one is noticed at once.
        "network": {"lookahead": 16, "deadline": 120.0},
    }
    early = {key for key in changes if key.partition(".")[0] == "source"}
    for key in filter(early.__contains__, changes):
        assign(table, key, changes[key])
    table = plain(table)
    try:
        section = Files.model_validate(table.get("source"))
    except ValidationError as error:
        load_scenario(table)  # which says best what is wrong, unless it passes over the key
        raise InputError(f"A fit has no use for the key {error.errors()[0]['loc'][0]!r}.") from None
    given = section.model_dump(exclude_none=True)
    table["source"] = section.model_dump(exclude_none=True, exclude_unset=True)
    table["source"] |= _look_at_files(given)
    scenario = load_scenario(table, {k: v for k, v in changes.items() if k not in early}, warn)
    is_timed = any("rounds" in fault.model_fields_set for fault in scenario.faults)
    batch = scenario.resolved["source"]["rows_per_round"]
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
    """For a fixed graph. Estimates can agree before the information behind them has mixed."""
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


def _look_at_files(source: Mapping[str, Any]) -> dict[str, Any]:
    """Who the sensors are, and origins near the data, which cost the fit no digits."""
    found: dict[str, Any] = {}
    if source.get("errors") == "robust" and (pipe := next(filter(is_live, source["files"]), None)):
        raise InputError(f"Robust errors need a second reading, but {pipe} is a live stream.")
    if "by" in source and "groups" not in source:
        found |= _split_by_group(source)
    saved = [path for path in source["files"] if Path(path).is_file()]
    for path in saved:
        with closing(RowReader(path, {**source, "time_unit": "day"}, glance=True)) as reader:
            rows, selection = reader.take(_ROWS_AT_ONCE), reader.selection
        if not selection or not all(selection.kinds):
            continue
        if "time_origin" not in source and (days := selection.first_date) is not None:
            origin = date(1970, 1, 1) + timedelta(max(math.floor(days), _EARLIEST))
            found |= {
                "time_origin": origin.isoformat(),
                "time_unit": source.get("time_unit", "day"),
            }
            with closing(RowReader(path, {**source, **found}, glance=True)) as reader:
                rows = reader.take(_ROWS_AT_ONCE)
        return found | _centre(source, rows[~np.isnan(rows[:, 0]), : len(source["regressors"])])
    return found


def _centre(source: Mapping[str, Any], rows: np.ndarray) -> dict[str, list[float]]:
    """For a regressor such as Unix time, whose spread is tiny beside its size."""
    if not source["intercept"] or "centre" in source or not len(rows):
        return {}
    middle = np.sort(rows, axis=0)[len(rows) // 2]
    is_far = np.abs(middle) / _FAR_FROM_ZERO > np.ptp(rows, axis=0)
    is_far &= np.ptp(rows, axis=0) > 1e-14 * np.abs(middle)  # and is more than rounding
    if "per_site" in source and not (own := own_terms(source))[0]:
        is_far &= ~own[1:]  # one intercept cannot take up a change at each site
    return {"centre": (middle * is_far).tolist()} if is_far.any() else {}


def _split_by_group(source: Mapping[str, Any]) -> dict[str, list[str]]:
    """`files` and `groups`, with an entry for each value of `by` in each file."""
    require_rereadable(source["files"])
    files, groups = list[str](), list[str]()
    for path in source["files"]:
        with closing(RowReader(path, source, glance=True)) as reader:
            while len(reader.take(_ROWS_AT_ONCE)):
                if len(groups) + len(reader.stage.groups) > _MOST_GROUPS:
                    raise InputError(
                        f"--by {source['by']} would make more than {_MOST_GROUPS:,} sensors. "
                        "Choose the column that names the stations."
                    )
        if not reader.stage.groups:
            raise InputError(f"{path} has no data rows. {reader.stage.unmatched()}".strip())
        files += [path] * len(reader.stage.groups)
        groups += reader.stage.groups
    return {"files": files, "groups": groups}
