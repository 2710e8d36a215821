"""The NielsenIQ Consumer Panel as the Kilts Center distributes it. Checked on simulated files only."""
