"""What several families share, from the checked `Problem` to the `Fit`."""
