"""The ways to make a panel. Each is a `Truth`."""
