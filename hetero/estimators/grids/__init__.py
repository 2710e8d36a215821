"""Types on a grid: the fixed grid and NPMLE."""
