"""Guided set-up: writing a first configuration, and checking one against what the bus delivers."""
