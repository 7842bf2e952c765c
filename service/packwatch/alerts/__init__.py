"""The rules of alerts, and their life from raised to cleared."""
