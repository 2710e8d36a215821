"""A taste for each of many products: the start, the search on chains, and the shrinking of rare products."""
