"""Formulas, and the arrays that they make of a panel."""
