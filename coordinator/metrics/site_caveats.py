"""Words for the rows that a site has lost or set aside, of which it sends a kind and a count."""

from collections.abc import Mapping

from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario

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
HARMLESS = "repeat"  # This kind needs no caveat, as repeated rows are counted only once.


def has_wording(kind: str) -> bool:
    return kind in _WORDING


def describe_cases(sensor: int | str, cases: Mapping[str, int]) -> list[str]:
    """A sentence for each kind of case that concerns which rows are in the answer."""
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
        if int(sensor) not in scenario.excluded
        for caveat in describe_cases(sensor, notes.get("doubts", {}))
    ]
