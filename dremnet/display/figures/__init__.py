"""Figures fit for a paper. The report collects them, and results draw some on any axes."""
