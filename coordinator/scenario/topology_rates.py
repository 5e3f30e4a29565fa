"""Gathers the lines of a file of measured links by link."""

from collections import defaultdict
from statistics import fmean
from typing import Any

from dremnet.coordinator.scenario.topology_lines import GraphTable
from dremnet.node.common.errors import InputError


def inline_rates(
    topology: dict[str, Any], table: GraphTable, rates: list[float], times: list[float] | None
) -> None:
    """`edges`, the rates and the times have an entry for each line. Each link is left with one."""
    for row, rate in enumerate(rates):
        if not 0 <= rate <= 1:
            raise table.error(row, f"the delivery rate {rate:g} is not a share from 0 to 1.")
    pairs = {(i, j) for i, j in topology["edges"] if i != j}
    # A file that has some link in both directions has measured each direction by itself.
    both_ways = sum((j, i) in pairs for i, j in pairs)
    if not topology.setdefault("directed", both_ways > 0) and 0 < both_ways < len(pairs):
        raise InputError(f"{table.path} has links that go one way only. Set directed = true.")
    rows_of = defaultdict[tuple[int, int], list[int]](list)
    for row, (i, j) in enumerate(topology["edges"]):
        if i != j:
            rows_of[(i, j) if topology["directed"] or i < j else (j, i)].append(row)
    topology["edges"] = list(map(list, rows_of))
    for key, values in (("rates", rates), ("edge_weights", topology.get("edge_weights"))):
        if values:
            topology[key] = [fmean([values[row] for row in rows]) for rows in rows_of.values()]
    if times:
        topology["times"], topology["rates"] = [], []
        for rows in rows_of.values():
            at = defaultdict[float, list[float]](list)
            for row in sorted(rows, key=times.__getitem__):
                at[times[row]].append(rates[row])
            topology["times"].append(list(at))
            topology["rates"].append(list(map(fmean, at.values())))
