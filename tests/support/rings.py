"""Six Gaussian sensors on a ring, and step sizes for them."""


def ring(estimator, **keys):
    table = {"sensors": 6, "rounds": 500, "theta": [2.5, -1.0], "estimator": estimator}
    return table | {"source": {"kind": "gaussian"}, "topology": {"kind": "ring"}} | keys


def falling(gain):
    return {"step": {"gain": gain, "offset": gain}}


def constant(gain, **keys):
    return {"step": {"gain": gain, "power": 0}} | keys
