"""A run's folder: how it is written and read back. `metrics` works out what is in it."""
