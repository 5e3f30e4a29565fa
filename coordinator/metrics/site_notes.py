"""What the sites say of their data in words, which is `site_notes` in summary.json.

For rows that it has lost or set aside, a site sends only a kind and a count. The wording is here.
A site also says how it read its columns, so that unlike quantities are not pooled.
"""

import ast
import re
from collections import Counter
from collections.abc import Collection, Mapping

from dremnet.coordinator.record.schema import SiteNotes, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some, printable
from dremnet.node.data.rows.terms import is_same_step
from dremnet.node.data.tables.columns import quantity_name
from dremnet.node.protocol.messages import ColumnRead, Farewell

Columns = Mapping[str, list[ColumnRead]]  # by site
_MOST_FROM_A_SITE = 200  # of its caveats, and of its columns
_PRIVATE = "Its own output has a warning about its data."
_ONE_QUANTITY = "If they are one quantity, give --accept mixed."
_START_OVER = "Its own output says more, and `node --start-over` reads its logs again."
_IF_SOUND = "The sensor's own output names their lines, and the flag that settles them."
_WORDING = {
    "log": (
        "found its log truncated, replaced or changed {times}, so rows may be missing. "
        f"{_START_OVER}"
    ),
    "place": (
        "lost its place in its log with its saved state, and skipped to the end, so rows may be "
        f"missing. {_START_OVER}"
    ),
    "former-run": "cannot get back {rows} of its former run.",
    "header": (
        "has left out {rows} under a header that does not name the scenario's columns. "
        f"{_START_OVER}"
    ),
    "columns": (  # Only the state of an earlier release has this kind.
        "has had other names for its chosen columns {times}, so its rows may mix "
        f"different quantities. {_START_OVER}"
    ),
    "bad-lines": (
        "has skipped bad lines so often that rows may be missing: {count} in those spells. "
        f"{_START_OVER}"
    ),
    "overlap": (
        "has skipped rows of a log file that begins or ends as an earlier one does, such as an "
        "edited copy. Its own output names the file and the remedy."
    ),
    "absurd": (
        f"has set aside {{rows}} with a reading that is absurd or looks like a marker. {_IF_SOUND}"
    ),
    "totals": f"has set aside {{rows}} of totals. {_IF_SOUND}",
    "quantity": f"has set aside {{rows}} of another quantity than its first rows. {_IF_SOUND}",
    "renamed": (
        "has set aside {rows} under a header that gives its chosen columns other names. "
        f"{_IF_SOUND}"
    ),
    "level": (
        "has taken in readings that jumped by many orders of magnitude, as they stayed there. If "
        f"they are wrong, give their column a --range. {_START_OVER}"
    ),
}
_HARMLESS = "repeat"  # This kind needs no caveat, as repeated rows are counted only once.


def notes_of(farewell: Farewell) -> SiteNotes:
    caveats, cases = farewell.caveats[:_MOST_FROM_A_SITE], Counter[str]()
    for caveat in caveats:
        cases[printable(caveat.kind)] += caveat.cases
    columns = [
        ColumnRead._make([*map(printable, each[:-1]), each.step])
        for each in farewell.columns[:_MOST_FROM_A_SITE]
    ]
    texts = (
        printable(text) or _PRIVATE
        for kind, _, text in caveats
        if kind != _HARMLESS and (text or kind not in _WORDING)
    )
    return SiteNotes(
        caveats=list(dict.fromkeys(texts)),
        units=unit_sentences(columns),
        doubts=dict(cases),
        columns=[column._asdict() for column in columns],
    )


def describe_cases(sensor: int | str, cases: Mapping[str, int]) -> list[str]:
    """A sentence for each kind of a site's `doubts` that affects which rows are in the answer."""
    return [
        f"Sensor {sensor} "
        + _WORDING[kind].format(
            times="once" if count == 1 else f"{count:,} times",
            count=f"{count:,}",
            rows=f"{count:,} row{'s' * (count > 1)}" if count else "what may be some rows",
        )
        for kind, count in cases.items()
        if kind in _WORDING
    ]


def site_caveats(scenario: Scenario, summary: Summary) -> list[str]:
    return [
        caveat
        for sensor, notes in summary.get("site_notes", {}).items()
        if int(sensor) not in scenario.source.excluded
        for caveat in describe_cases(sensor, notes.get("doubts", {}))
    ]


def read_columns(summary: Summary, sensor: int) -> list[ColumnRead]:
    notes = summary.get("site_notes", {}).get(str(sensor), {})
    if "columns" in notes:
        return [ColumnRead(**column) for column in notes["columns"]]
    # An older summary has only sentences, and only on dates and times.
    found = (re.fullmatch(r"(.*) is in (.*)\.", unit) for unit in notes.get("units", ()))
    return [
        ColumnRead(ast.literal_eval(name), "", "clock" if unit.endswith("00:00") else "date", unit)
        for name, unit in (match.groups() for match in found if match)
    ]


def unit_sentences(columns: list[ColumnRead]) -> list[str]:
    units = [f"{c.chosen!r} is in {c.unit}." for c in columns if c.unit and c.kind != "steps"]
    for chosen, _, kind, unit, step in columns:
        span = f"{step:.6g} {unit if kind == 'steps' else ''}".strip()
        units += [f"A lag counts steps of {span} in {chosen!r}."] * bool(step)
    return units


def require_alike(columns: Columns, accept: Collection[str]) -> None:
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
    if "mixed" in accept:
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
