"""Graph schedules, weight rules, graph checks and the bundled scenario files."""

from dremnet.topologies import kinds as kinds
from dremnet.topologies.graph import Graph
from dremnet.topologies.schedule import TOPOLOGIES, Surroundings, Topology, TopologySettings

__all__ = ["TOPOLOGIES", "Graph", "Surroundings", "Topology", "TopologySettings"]
