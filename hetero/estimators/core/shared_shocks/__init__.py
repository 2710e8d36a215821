"""Without an inversion: the errors from shocks that consumers share, and from a control function."""
