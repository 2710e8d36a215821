"""From market shares to the mean utilities that reproduce them, for every method."""
