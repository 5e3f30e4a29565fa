"""Small scenarios drawn from a seed, over all estimators, graphs, sources, steps and faults."""

import random

GRAPHS = ["ring", "directed-ring", "line", "star", "complete", "isolated", "ring-edge", "grid"]
GRAPHS += ["random", "random-directed"]

# One of each interface. The scenarios need this loaded.
PLUG_INS = """
from typing import NamedTuple

import numpy as np

import dremnet


def gradient(theta, phi, y):
    return phi * (y - np.sum(phi * theta, axis=-1, keepdims=True))


class Sign(dremnet.Estimator, kind="sign"):
    def adapt(self, theta, phi, y, alpha):
        return theta + alpha * np.sign(gradient(theta, phi, y))


class State(NamedTuple):
    theta: np.ndarray
    velocity: np.ndarray


class Message(NamedTuple):
    theta: np.ndarray


class Momentum(dremnet.Algorithm, kind="momentum"):
    def start(self, theta):
        return State(theta, np.zeros_like(theta))

    def send(self, state, step):
        return state, Message(state.theta)

    def update(self, state, step, inbox):
        theta = inbox.mean().theta
        velocity = 0.5 * state.velocity + gradient(theta, step.phi, step.y)
        return State(theta + step.alpha * velocity, velocity)

    def estimate(self, state):
        return state.theta
"""


def random_scenario(seed):
    draw = random.Random(seed)
    n, d, rounds = draw.randint(3, 8), draw.choice([1, 2, 2, 3, 4]), draw.choice([60, 100, 160])
    table = {
        "name": f"case-{seed}",
        "seed": seed,
        "sensors": n,
        "rounds": rounds,
        "theta": [draw.choice([-1, 1]) * round(draw.uniform(0.5, 3), 1) for _ in range(d)],
        "estimator": _estimator(draw),
        "topology": {"kind": draw.choice(GRAPHS)},
        "faults": [_fault(draw, n, rounds) for _ in range(draw.choice([0, 0, 1, 1, 2]))],
    }
    _add_source(draw, table, n, d)
    if table["topology"]["kind"] == "ring":
        table["topology"]["reach"] = draw.choice([1, 2])
    if table["topology"]["kind"].startswith("random") and draw.random() < 0.5:
        table["independent"] = []
    sends_factors = table["estimator"].get("message") == "full"
    if sends_factors and draw.random() < 0.3:
        table["topology"]["weights"] = "push"
    if table["source"]["kind"] != "arx" and draw.random() < 0.15:
        jump = {"kind": "jumps", "rounds": [rounds // 2], "theta": [[-x for x in table["theta"]]]}
        table["drift"] = draw.choice([jump, {"kind": "walk", "variance": 1e-3}])
    return table


def _estimator(draw):
    kinds = ["drem", "drem", "kreisselmeier", "local-pe", "lms", "nlms", "least-squares", "pooled"]
    kind = draw.choice([*kinds, "least-squares", "sign", "momentum"])
    table = {"kind": "drem", "extension": kind} if kind == "kreisselmeier" else {"kind": kind}
    if kind in ("kreisselmeier", "least-squares", "pooled"):
        table["forgetting"] = draw.choice([1, 1, 0.9])
    if kind == "least-squares":
        table["message"] = draw.choice(["full", "row"])
    if kind in ("kreisselmeier", "least-squares") and draw.random() < 0.2:
        table["huber"] = 1.345
    if kind in ("least-squares", "pooled"):
        return table
    gain = draw.choice([0.2, 2, 8, 30])
    steps = [{"gain": gain, "offset": gain}, {"gain": gain, "max": 1}, {"gain": min(gain, 8)}]
    steps += [{"gain": draw.choice([0.01, 0.1, 0.5, 2.5]), "power": 0}]
    steps += [{"gain": 0.8, "power": draw.choice([0.4, 0.7, 1.5])}]
    if draw.random() < 0.8:
        table["step"] = draw.choice(steps)
    if kind not in ("local-pe", "sign", "momentum"):
        table["order"] = draw.choice(["cta", "atc"])
        table["combine"] = draw.choice(["mean"] * 6 + ["trimmed", "median"])
    return table


def _add_source(draw, table, n, d):
    kind = draw.choice(["gaussian"] * 3 + ["periodic"] * 3 + ["arx", "field"])
    uneven = [draw.choice([0.01, 0.1, 2]) for _ in range(n)]
    table["source"] = source = {"kind": kind, "noise_variance": draw.choice([0.01, 0.1, 1, uneven])}
    if kind == "gaussian":
        source["scale"] = draw.choice([0.3, 1, 1, 3])
        source["regressor_noise_variance"] = draw.choice([0, 0, 0, 0.2])
    elif kind == "periodic":
        source["regressors"] = [
            [
                [draw.choice([-1, 0, 0, 1, 2]) for _ in range(d)]
                for _ in range(draw.randint(1, d + 1))
            ]
            for _ in range(n)
        ]
    elif kind == "arx":
        table["theta"][0] = draw.choice([0.5, -0.8])
    else:
        source["targets"] = [[draw.uniform(0, 20), draw.uniform(0, 20)] for _ in range(d)]
        table["motion"] = {"mobile": n}
        table["topology"] = {"kind": "radius", "radius": draw.choice([5, 12])}
    if draw.random() < 0.15:
        source["noise"] = {"kind": draw.choice(["laplace", "uniform", "outliers"])}


def _fault(draw, n, rounds):
    node, first = draw.randint(1, n), draw.randint(1, rounds // 2)
    faults = [
        {"kind": "loss", "probability": draw.choice([0.3, 0.9])},
        {"kind": "burst", "enter": 0.1, "leave": 0.2},
        {"kind": "delay", "by": draw.choice([2, 20])},
        {"kind": "duplicate"},
        {"kind": "cut", "links": [[1, 2]]},
        {"kind": "partition", "groups": [[1, 2]]},
        {"kind": "crash", "node": node},
        {"kind": "misread", "node": node, "offset": 3},
        {"kind": "lie", "node": node, "value": 10},
    ]
    return draw.choice(faults) | {
        "rounds": draw.choice([[1], [first], [first, first + rounds // 3]])
    }
