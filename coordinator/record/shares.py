"""With push weights, least squares leaves each sensor its own share of the information."""

from collections.abc import Collection

import numpy as np

from dremnet.coordinator.record.schema import Diagnostics

_BY_ROW = ("share_factor", "share_gradient", "share_leverages")


def even_out(sites: Collection[Diagnostics], is_pushed: bool) -> None:
    """Restate what the sites say as if each held 1/n, as it does with other weights."""
    if is_pushed and all(key in site for site in sites for key in _BY_ROW):
        _even_out_rows(sites)
    elif is_pushed and all("unit_errors" in site for site in sites):
        _even_out_factors(sites)
    for site in sites:
        for key in _BY_ROW:
            site.pop(key, None)


def _even_out_rows(sites: Collection[Diagnostics]) -> None:
    """Rows that travel one at a time meet different losses, so each has a share of its own."""
    packed, gradients, leverages = (np.array([site[key] for site in sites]) for key in _BY_ROW)
    n, d = gradients.shape
    factors = np.zeros((n, d, d))
    factors[:, *np.triu_indices(d)] = packed
    whole = np.linalg.qr(factors.reshape(-1, d), mode="r")
    inverse = np.linalg.inv(whole)
    shares = np.square(np.diagonal(factors, axis1=1, axis2=2) / np.diagonal(whole))
    for site, gradient, leverage in zip(sites, gradients, shares * leverages, strict=True):
        site["unit_errors"] = (np.sqrt(n) * np.linalg.norm(inverse, axis=1)).tolist()
        site["correction"] = (inverse @ (gradient @ inverse)).tolist()
        site["leverage"] = [float(leverage.sum())]


def _even_out_factors(sites: Collection[Diagnostics]) -> None:
    """Their information adds up to the whole, so each one's share shows in its standard errors."""
    errors = np.array([site["unit_errors"] for site in sites])
    information = np.square(errors.min(axis=0) / errors)
    shares = (information / information.sum(axis=0)).mean(axis=1)
    for site, excess in zip(sites, (shares * len(sites)).tolist(), strict=True):
        for key, power in (("unit_errors", 0.5), ("correction", 1), ("leverage", 1)):
            if key in site:
                site[key] = [value * excess**power for value in site[key]]
