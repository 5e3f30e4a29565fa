"""What a scenario's faults lose on each link."""

import numpy as np

import dremnet
from dremnet.coordinator.planning.planner import Planner

from support.scenarios import small


def losses(faults, rounds=40, trials=100, **keys):
    """By (sender, receiver), whether each message is lost, as [round, trial]."""
    planner = Planner(dremnet.load_scenario(small(faults=faults, **keys)), range(trials))
    plans = [plan for _, plan in zip(range(rounds), planner.scripted(), strict=False)]
    graph = plans[0].graph
    lost = np.array([plan.link_faults.lost[graph.is_link] for plan in plans]).swapaxes(0, 1)
    return dict(zip(map(tuple, graph.pairs(graph.is_link)), lost, strict=True))
