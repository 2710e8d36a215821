"""The commands that answer from a saved fit."""
