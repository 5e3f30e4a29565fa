"""Copies of the working tree, as a fresh clone is and as `make` leaves it."""

import shutil

from support.containers import output_of
from support.places import CHECKOUT, INNER_PACKAGES

_LITTER = shutil.ignore_patterns(
    ".git", ".venv", ".*_cache", ".hypothesis", "__pycache__", "*.egg-info", "build", "runs", "keys"
)  # fmt: skip


def copy_working_tree(folder):
    shutil.copytree(CHECKOUT, folder, symlinks=True, ignore=_LITTER)
    for name in INNER_PACKAGES:
        (folder / "dremnet" / name).unlink(missing_ok=True)


def make_links(folder, target="demo"):
    """Runs `make TARGET` with `true` in place of every program that it would install."""
    output_of("make", "-o", ".venv/.base", "-o", ".venv/.dev", "BIN=true ", target, cwd=folder)
    assert all((folder / "dremnet" / name).is_symlink() for name in INNER_PACKAGES)
