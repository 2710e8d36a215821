"""Integrals over a distribution of tastes, on shared points or on own draws, and the check of their accuracy."""
