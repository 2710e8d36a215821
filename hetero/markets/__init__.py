"""Demand and Bertrand pricing."""
