"""Estimates the voltage angles of a power grid with consensus + innovations, while a link fails.

    python grid_state.py [MATPOWER_CASE.m]

Each bus is a sensor. It measures the power that it injects and the flow on each of its lines, in
the DC model, and talks to the buses at the other ends. Without a case file, such as
pglib_opf_case14_ieee.m, a made-up grid of six buses is used.
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import dremnet

NOISE = 0.01**2  # of each meter, in per-unit power squared
OUTAGE = [40, 200]


class Estimate(NamedTuple):
    theta: np.ndarray


class ConsensusInnovations(dremnet.Algorithm, kind="consensus-innovations"):
    """θ ← ā(θ) + α K H′(y − Hθ), after Kar and Moura. K evens out the speed of all directions."""

    def start(self, theta):
        return Estimate(theta)

    def send(self, state, step):
        return state, state

    def update(self, state, step, inbox):
        innovation = step.y - np.einsum("...rd,...d->...r", step.H, state.theta)
        pull = np.einsum("...rd,...r->...d", step.H, innovation) @ self.options["gain"]
        return Estimate(inbox.mean().theta + step.alpha * pull)

    def estimate(self, state):
        return state.theta


def read_case(path):
    """The lines as (bus, bus, reactance), and each bus's load. Buses count from 0."""
    text = re.sub(r"%.*", "", Path(path).read_text())

    def table(name):
        rows = re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", text, re.DOTALL)[1]
        return np.loadtxt(rows.replace(";", "\n").splitlines())

    buses = table("bus")
    place = {bus: i for i, bus in enumerate(buses[:, 0])}
    lines = [(place[row[0]], place[row[1]], row[3]) for row in table("branch") if row[10]]
    return lines, buses[:, 2] / float(re.search(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)[1])


def made_up_case():
    lines = [(0, 1, 0.1), (0, 2, 0.2), (1, 2, 0.2), (1, 3, 0.1), (2, 4, 0.3), (3, 4, 0.2)]
    return [*lines, (4, 5, 0.2)], np.array([0, 0.2, 0.9, 0.5, 0.3, 0.2])


def make_scenario(lines, loads):
    """The first bus feeds all loads and has the angle 0. θ is the angles of the others."""
    n = len(loads)
    unit, flows = np.eye(n)[:, 1:], [[] for _ in loads]
    for i, j, reactance in lines:
        flows[i].append((unit[i] - unit[j]) / reactance)
        flows[j].append((unit[j] - unit[i]) / reactance)
    matrices = [np.array([sum(rows), *rows]) for rows in flows]
    gain = n * np.linalg.inv(sum(H.T @ H for H in matrices))
    return {
        "name": "grid",
        "sensors": n,
        "rounds": 2000,
        "theta": np.linalg.solve([H[0] for H in matrices[1:]], -loads[1:]),
        "source": {"kind": "matrix", "matrices": matrices, "noise_variance": NOISE},
        "topology": {"kind": "edges", "edges": [[i + 1, j + 1] for i, j, _ in lines]},
        "estimator": {
            "kind": "consensus-innovations",
            "step": {"gain": 4, "offset": 4 * n},
            "options": {"gain": gain},
        },
    }


if __name__ == "__main__":
    scenario = make_scenario(*(read_case(sys.argv[1]) if sys.argv[1:] else made_up_case()))
    edges = scenario["topology"]["edges"]
    bus = 1 + int(np.bincount(np.ravel(edges))[1:].argmin())  # the one with the fewest lines
    link = next(edge for edge in edges if bus in edge)
    run = dremnet.run(scenario | {"faults": [{"kind": "cut", "links": [link], "rounds": OUTAGE}]})
    print(f"MSE {run.mse[-1]:.3g} rad², against a bound of {run.cramer_rao[-1]:.3g}.")

    _, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
    others = np.delete(run.mse_by_sensor, bus - 1, axis=1).mean(axis=1)
    axes.axvspan(*OUTAGE, color="0.9", label=f"link {link[0]}–{link[1]} is down")
    axes.semilogy(run.rounds, run.mse_by_sensor[:, bus - 1], color="#d55e00", label=f"bus {bus}")
    axes.semilogy(run.rounds, others, color="#0072b2", label="the other buses")
    axes.semilogy(run.rounds, run.cramer_rao, "k--", label="Cramér-Rao bound")
    axes.set(xlabel="round", ylabel="squared error of the angles (rad²)")
    axes.legend()
    plt.savefig("grid_state.png", dpi=110)
