"""Synthetic data files with a known answer, to try `fit` on."""

from pathlib import Path

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.common.random_streams import normal, stream_keys, uniform

MODEL = "ozone = 12 + 1.8 temperature - 3.5 wind + noise"
_THETA = np.array([12, 1.8, -3.5])
_NOISE = 2.0
_NOISY_SITE, _ITS_NOISE = "roadside", 6.0
_SHARE_MISSING = 0.02
# Each site sees weather of its own: rows, mean temperature, mean wind.
_SITES = {
    "harbour": (480, 19.0, 3.5),
    "hill": (360, 16.0, 2.5),
    "park": (504, 22.0, 1.5),
    "roadside": (432, 25.0, 1.0),
}


def write_sample(folder: Path) -> list[Path]:
    """Write the sample's files, the same every time. A file that differs is never overwritten."""
    contents = {folder / f"{site}.csv": _site_table(site).encode() for site in _SITES}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the sample.")
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists, and is not the sample. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return list(contents)


def _site_table(site: str) -> str:
    rows, warmth, windiness = _SITES[site]
    hours = np.arange(rows)
    weather, gusts, noise, gaps = stream_keys(0, f"sample {site}", np.arange(4)[:, None])
    temperature = np.round(warmth - 4 * np.cos(hours * np.pi / 12) + normal(weather, hours), 1)
    wind = np.round(2 * windiness * uniform(gusts, hours), 1)
    ozone = np.column_stack([np.ones(rows), temperature, wind]) @ _THETA
    ozone += (_ITS_NOISE if site == _NOISY_SITE else _NOISE) * normal(noise, hours)
    readings = np.where(uniform(gaps, hours) < _SHARE_MISSING, "NA", [f"{y:.1f}" for y in ozone])
    lines = [
        f"# Synthetic data from `dremnet sample`, not measurements: {MODEL}",
        "hour,temperature,wind,ozone",
        *map("{},{:.1f},{:.1f},{}".format, hours, temperature, wind, readings),
    ]
    return "\n".join(lines) + "\n"
