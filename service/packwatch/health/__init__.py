"""Judging a pack: screening readings, diagnosis, the life of alerts, and pack figures."""
