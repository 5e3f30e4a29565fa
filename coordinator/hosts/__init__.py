"""Sensors on other machines, which `run` and `fit` start over SSH."""
