"""With push weights, least squares leaves each sensor its own share of the information."""

from collections.abc import Collection

import numpy as np

from dremnet.coordinator.record.schema import Diagnostics


def even_out(sites: Collection[Diagnostics]) -> None:
    """Restate what the sites say as if each held 1/n, as it does with other weights.

    Their information adds up to the whole, so each one's share shows in its standard errors.
    """
    if not all("unit_errors" in site for site in sites):
        return
    errors = np.array([site["unit_errors"] for site in sites])
    information = np.square(errors.min(axis=0) / errors)
    shares = (information / information.sum(axis=0)).mean(axis=1)
    for site, excess in zip(sites, (shares * len(sites)).tolist(), strict=True):
        for key, power in (("unit_errors", 0.5), ("correction", 1), ("leverage", 1)):
            if key in site:
                site[key] = [value * excess**power for value in site[key]]
