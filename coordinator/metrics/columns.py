"""Whether the sites' chosen columns hold the same quantities, so that their rows may be pooled."""

from collections.abc import Mapping

from dremnet.coordinator.metrics.sites import read_columns, read_sites
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.terms import is_same_step
from dremnet.node.data.tables.columns import quantity_name
from dremnet.node.protocol.messages import ColumnRead

_ONE_QUANTITY = "If they are one quantity, give --accept mixed."
Columns = Mapping[str, list[ColumnRead]]  # by site


def alike_columns(scenario: Scenario, summary: Summary) -> Columns:
    """The columns of each site that has rows in the answer. Raises an error if they differ."""
    source = scenario.source
    assert isinstance(source, Files)
    labels = source.sites or [f"sensor {i}" for i in scenario.ids]
    columns = {
        labels[sensor - 1]: own
        for sensor, site in read_sites(summary).items()
        if site.counts and site.counts.rows_used and (own := read_columns(summary, sensor))
    }
    require_alike(columns, source)
    return columns


def require_alike(columns: Columns, source: Files) -> None:
    """Each chosen column must hold the same quantity at every site, and a lag the same step."""
    kinds: dict[str, dict[str, str]] = {}
    titles: dict[str, dict[str, str]] = {}
    steps: dict[str, dict[float, str]] = {}
    for site, own in columns.items():
        for chosen, title, kind, unit, step in own:
            if step:  # A clock without a unit is compared only with clocks of the same name.
                steps.setdefault(unit or chosen, {}).setdefault(step, f"{step:.6g} in {site}")
            if kind in ("", "steps"):
                continue
            alike = "time" if kind in ("clock", "duration") else kind
            kinds.setdefault(chosen, {}).setdefault(alike, f"{unit or 'plain numbers'} in {site}")
            if title and not title.isdecimal():
                name = quantity_name(title)
                titles.setdefault(chosen, {}).setdefault(name, f"{title!r} in {site}")
    for chosen, found in kinds.items():
        if len(found) > 1:
            raise InputError(
                f"{chosen!r} holds {', but '.join(found.values())}. "
                "Write that column alike at every site."
            )
    if "mixed" in source.accept:
        return
    for chosen, found in titles.items():
        if len(found) > 1:
            raise InputError(
                f"{chosen!r} selects columns of different names: "
                f"{list_some([*found.values()], ', ')}. Choose the columns by their whole names, "
                f"and bring them to one unit. {_ONE_QUANTITY}"
            )
    for spans in steps.values():
        if not is_same_step(min(spans), max(spans)):
            raise InputError(
                f"A lag counts steps of {spans[min(spans)]}, but of {spans[max(spans)]}, and both "
                f"would get one coefficient. Bring the rows to one interval. {_ONE_QUANTITY}"
            )
