"""A round that was shown and then cancelled is taken back."""

from types import SimpleNamespace

import numpy as np

from dremnet.node.process.estimate_file import EstimateFile

from support.processes import wait_until
from support.records import read_lines


def snapshot(k, value):
    return SimpleNamespace(round=k, estimate=np.array([value], "<f8").tobytes())


def test_the_file_follows_a_round_that_is_cancelled_and_done_again(tmp_path):
    path, snapshots = tmp_path / "estimate.json", [snapshot(1, 1.0)]
    settings = SimpleNamespace(data=None, dimension=1)
    site = SimpleNamespace(settings=settings, history=SimpleNamespace(snapshots=snapshots))
    site.are_sites_unlike = False
    shown = EstimateFile(str(path), print)
    note = shown.begin(site, deadline=60)

    def holds(k, value):
        return [(each["round"], each["estimate"]) for each in read_lines(path)] == [(k, [value])]

    for value in (2.0, 2.5):
        snapshots.append(snapshot(2, value))
        note(False)
        wait_until(lambda value=value: holds(2, value), "the reported round")
        snapshots.pop()
        note(True)
        wait_until(lambda: holds(1, 1.0), "the round before")
    snapshots += [snapshot(2, 3.0), snapshot(3, 4.0)]
    note(False)
    shown.finish(last_round=2)
    shown.close()
    assert holds(2, 3.0)
