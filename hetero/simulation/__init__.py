"""Panels with known tastes, and Monte Carlo runs on them."""
