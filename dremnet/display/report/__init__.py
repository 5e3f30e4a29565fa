"""Figures fit for a paper, and one page that holds them."""
