"""One file per method, and the pieces that they share."""
