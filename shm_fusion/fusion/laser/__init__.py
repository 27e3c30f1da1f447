"""The structure's displacement, from a laser on a platform whose motion is known."""
