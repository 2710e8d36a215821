"""Running many fits: methods by name, and the processes that share the work."""
