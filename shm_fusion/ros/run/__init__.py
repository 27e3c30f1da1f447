"""The graph in one process: `live` and `replay`."""
