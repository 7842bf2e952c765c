"""Recorded data through the same monitor that runs live, as fast as it will go."""
