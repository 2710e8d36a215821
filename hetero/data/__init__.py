"""Panels, and the tables and files that they are built from."""
