"""Panels and share tables, and the embedded data."""
