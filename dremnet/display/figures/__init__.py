"""Figures fit for a paper. The report has them all, and the API draws some on a user's axes."""
