"""Writing bags, and playing them into the graph."""
