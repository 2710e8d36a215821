"""A stated shape of tastes: mixed logit."""
