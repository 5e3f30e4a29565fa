"""Sites that disagree with the rest, as `pooled` finds them, and the fit without them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.metrics.sites import best_informed
from dremnet.coordinator.record.schema import Diagnostics, Summary
from dremnet.node.common.arrays import Floats


class OddSites(NamedTuple):
    sites: list[str]
    coefficients: Floats  # of the fit without them
    standard_errors: Floats  # classical ones

    @property
    def verdict(self) -> str:
        verb, them = ("disagrees", "it") if len(self.sites) == 1 else ("disagree", "them")
        return f"{', '.join(self.sites)} {verb} with the other sites. The fit without {them}:"


def find_odd_sites(by_sensor: Mapping[str, Diagnostics], names: Sequence[str]) -> OddSites | None:
    """`names` are those of all sites, in order of id."""
    said = by_sensor.get(best_informed(by_sensor) or "", {})
    if "odd_sites" not in said:
        return None
    return OddSites(
        [names[int(sensor) - 1] for sensor in said["odd_sites"]],
        np.array(said["coefficients_without"]),
        np.array(said["errors_without"]),
    )


def odd_sensors(summary: Summary) -> OddSites | None:
    """The same where sites have no names but their ids."""
    names = [f"sensor {sensor}" for sensor in summary["estimates"]]
    return find_odd_sites(summary.get("sites", {}), names)
