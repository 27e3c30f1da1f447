"""A moving camera's pose from natural features of its still surroundings."""
