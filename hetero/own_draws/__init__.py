"""The likelihood with many random terms: each consumer's integral is taken on draws around their own posterior.

Shapes: n consumers of a block, R draws, K terms, C components, D standard normal variables z, E entries of the index
from which tastes are made, F features (a consumer's traits, then z), P parameters. Draws are the last axis.
A consumer's *traits* are a one, followed by their standardised demographics.
"""
