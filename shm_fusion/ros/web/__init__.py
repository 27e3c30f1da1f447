"""The page of a running station, for a phone or any browser."""
