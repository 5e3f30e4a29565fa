"""Two clusters of sensors have different truths, so cooperating with everyone does harm.

python two_clusters.py
"""

from itertools import combinations

import matplotlib.pyplot as plt

import dremnet

CLUSTERS = [range(1, 5), range(5, 9)]
SCENARIO = {
    "name": "clusters",
    "sensors": 8,
    "rounds": 400,
    "theta": [[1.0, -0.5]] * 4 + [[0.6, 0.0]] * 4,
    "source": {"kind": "gaussian", "noise_variance": 0.1},
    "estimator": {"kind": "lms", "step": {"gain": 0.05, "power": 0}},
}
TOPOLOGIES = {
    "with everyone": {"kind": "complete"},
    "alone": {"kind": "isolated"},
    "within each cluster": {
        "kind": "edges",
        "edges": [pair for cluster in CLUSTERS for pair in combinations(cluster, 2)],
    },
}

if __name__ == "__main__":
    _, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
    for label, topology in TOPOLOGIES.items():
        run = dremnet.run(SCENARIO | {"topology": topology})
        print(f"{label}: MSE {run.mse[200:].mean():.2g}")
        axes.semilogy(run.rounds, run.mse, label=label)
    axes.set(xlabel="round", ylabel="MSE against each sensor's own θ")
    axes.legend()
    plt.savefig("two_clusters.png", dpi=110)
