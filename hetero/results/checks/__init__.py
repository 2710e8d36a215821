"""`Fit.check`: the fitted model, simulated on the panel's own occasions, beside the data."""
