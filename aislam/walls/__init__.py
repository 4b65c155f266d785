"""Walls: found from the features that they mirror, and turned back into features for a station that was never heard."""
