"""What is worked out from a run: its error, band and bound, divergence, and its summary."""
