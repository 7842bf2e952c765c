"""Readings to alerts as one pure object, and the Python API on top of it."""
