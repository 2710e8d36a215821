"""The sampler behind `HierarchicalBayes`. All chains advance together, as the draws of the likelihood's kernel do.

Shapes: N consumers, R chains, C components, D random terms, K terms, Q coefficients. An index is a random taste before
any bound confines it. Arrays by consumer have the chains last, and the population's have them first.
"""
