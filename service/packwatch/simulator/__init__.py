"""A simulated pack with planted faults, as arrays or as CAN frames."""
