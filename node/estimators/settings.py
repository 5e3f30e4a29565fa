"""Moved to `node.protocol.estimator_settings`."""

from dremnet.node.protocol.estimator_settings import StepSize

__all__ = ["StepSize"]
