"""The panel logit likelihood that every estimator shares."""
