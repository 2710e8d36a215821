"""The what-if page: what it holds, and the page itself with its script and style."""
