"""The sampler behind `HierarchicalBayes`. All chains advance together.

Shapes: N consumers, R chains, C components, D random terms, K terms, Q coefficients. An index is a random taste before
any bound confines it. Arrays have the chains first and the consumers last.
"""
