"""Which readings to trust, and the alerts that need no estimate."""
