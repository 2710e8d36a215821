"""The methods that work on a panel's likelihood: one folder for each family."""
