"""The parts of `BLP`.

Shapes: T markets; J rows in each, of which the first is the outside good and the last may be padding; P demographic
profiles with m draws each, so A = P * m agents; K terms, V of them with varying tastes; D nonlinear parameters.
"""
