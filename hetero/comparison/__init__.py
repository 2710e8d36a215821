"""Several fits to one panel: held-out scores, the verdict, scenarios side by side, and the bootstrap."""
