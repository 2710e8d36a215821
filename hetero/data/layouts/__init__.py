"""The layouts in which choices arrive, each turned into the one `Tables`."""
